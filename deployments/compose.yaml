# A team's services on one machine: Prefect on PostgreSQL, a worker, an S3 server, and the desk.
# docs/guides/team.md has the steps. Every port is open to this machine alone.
name: qxflow

x-qxflow: &qxflow
  image: qxflow
  build:
    context: ..
    dockerfile: deployments/Dockerfile
  restart: unless-stopped

x-client: &client
  PREFECT_API_URL: http://prefect:4200/api
  PREFECT_API_AUTH_STRING: ${PREFECT_API_AUTH_STRING:?choose a login for Prefect, as name:password}
  AWS_ENDPOINT_URL: http://s3:9000
  AWS_ACCESS_KEY_ID: ${AWS_ACCESS_KEY_ID:?choose a user name for the S3 server}
  AWS_SECRET_ACCESS_KEY: ${AWS_SECRET_ACCESS_KEY:?choose a password for the S3 server}
  AWS_REGION: us-east-1
  QXFLOW_STUDY: /study/study.toml
  QXFLOW_STORE: s3://mortality/store
  QXFLOW_PUBLISH_TO: s3://mortality/published
  QXFLOW_SIGNERS: ${QXFLOW_SIGNERS:-} # as the worker sees it, such as /study/signers

services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: prefect
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password for the database, of letters and digits}
    volumes: [database:/var/lib/postgresql/data]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, prefect]
      interval: 5s
      retries: 20

  s3:
    image: minio/minio:RELEASE.2025-01-20T14-49-07Z
    restart: unless-stopped
    entrypoint: [sh, -c, mkdir -p /data/mortality && exec minio server /data] # a folder there is a bucket
    environment:
      MINIO_ROOT_USER: ${AWS_ACCESS_KEY_ID}
      MINIO_ROOT_PASSWORD: ${AWS_SECRET_ACCESS_KEY}
      MINIO_BROWSER: "off"
      MINIO_UPDATE: "off"
    ports: [127.0.0.1:9000:9000]
    volumes: [objects:/data]

  prefect:
    <<: *qxflow
    command: [prefect, server, start, --host, 0.0.0.0]
    environment:
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://prefect:${POSTGRES_PASSWORD}@postgres/prefect
      PREFECT_SERVER_API_AUTH_STRING: ${PREFECT_API_AUTH_STRING}
      PREFECT_SERVER_UI_API_URL: http://127.0.0.1:4200/api
      PREFECT_SERVER_CORS_ALLOWED_ORIGINS: http://127.0.0.1:4200
    ports: [127.0.0.1:4200:4200]
    depends_on:
      postgres: { condition: service_healthy }
    healthcheck:
      test: [CMD, python, -c, "import httpx; httpx.get('http://127.0.0.1:4200/api/health').raise_for_status()"]
      interval: 5s
      retries: 60

  worker:
    <<: *qxflow
    command: [prefect, worker, start, --pool, qxflow, --type, process, --install-policy, never]
    environment: *client
    volumes:
      - ${QXFLOW_STUDY_FOLDER:?name the folder that holds study.toml and its data}:/study
    depends_on:
      prefect: { condition: service_healthy }
      s3: { condition: service_started }

  # It ends when it has saved the deployments, and is started again until the worker has made its pool.
  deploy:
    <<: *qxflow
    restart: on-failure
    command: [prefect, --no-prompt, deploy, --all, --prefect-file, /opt/qxflow/prefect.yaml]
    environment: *client
    depends_on: [worker]

  # It has no port of its own: only the proxy reaches it.
  desk:
    <<: *qxflow
    command: [qxflow, desk, --host, 0.0.0.0, --port, "4300", --user-header, X-Forwarded-User, --key, /desk/key]
    environment:
      <<: *client
      QXFLOW_DESK_SECRET: ${QXFLOW_DESK_SECRET:?choose a secret of 16 or more letters and digits for the desk}
    volumes:
      - ${QXFLOW_DESK_FOLDER:?name the folder that holds the desk's key and passwords}/key:/desk/key:ro
    depends_on: [s3]

  # It stands in for your company's login proxy, with a file of passwords.
  proxy:
    image: nginx:1.27-alpine
    restart: unless-stopped
    environment:
      QXFLOW_DESK_SECRET: ${QXFLOW_DESK_SECRET}
    ports: [127.0.0.1:4300:8080]
    volumes:
      - ./proxy.conf:/etc/nginx/templates/default.conf.template:ro
      - ${QXFLOW_DESK_FOLDER}/passwords:/desk/passwords:ro
    depends_on: [desk]

volumes:
  database:
  objects:
