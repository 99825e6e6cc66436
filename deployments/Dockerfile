# Build it from the root of a clone: docker build --file deployments/Dockerfile --tag qxflow .
FROM python:3.11-slim AS build
RUN pip install --no-cache-dir uv
WORKDIR /source
COPY . .
ENV UV_PROJECT_ENVIRONMENT=/opt/qxflow UV_PYTHON_DOWNLOADS=never
RUN uv sync --locked --no-editable --compile-bytecode --no-cache --extra bucket --extra postgres

FROM python:3.11-slim
RUN useradd --create-home --uid 10001 qxflow
COPY --from=build /opt/qxflow /opt/qxflow
COPY deployments/prefect.yaml /opt/qxflow/prefect.yaml
ENV PATH=/opt/qxflow/bin:$PATH \
    DO_NOT_TRACK=1 \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false \
    PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS=false \
    PREFECT_SERVER_UI_STATIC_DIRECTORY=/home/qxflow/ui
USER qxflow
WORKDIR /home/qxflow
CMD ["qxflow", "--help"]
