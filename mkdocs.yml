site_name: qxflow
site_description: The yearly update of mortality assumptions, for life and pension actuaries.
use_directory_urls: false

theme:
  name: material
  font: false # or it would be fetched from another host
  features: [navigation.sections, content.code.copy, search.highlight]
extra_css: [site.css]

plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      custom_mathjax_url: "data:,"
hooks: [tools/site.py]

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true, inline_syntax: [] }
  - toc: { permalink: true, toc_depth: 3 }

validation:
  omitted_files: warn
  anchors: warn

nav:
  - index.md
  - Guides:
      - guides/first-projection.md
      - guides/pension-year-end.md
      - guides/insurer-basis-review.md
      - guides/weekly-deaths.md
      - guides/team.md
      - guides/audit.md
  - In Python:
      - notebooks/fan-chart.ipynb
      - notebooks/compare-models.ipynb
      - from-r.md
      - adding-a-model.md
  - Methods:
      - From deaths to a best estimate: methods.md
      - models.md
      - cohort-fade.md
      - Bands, capital and backtests: uncertainty.md
      - Weekly deaths: weekly.md
      - From records to liabilities: portfolio.md
      - The year-end figures: year-end.md
      - The analysis of change: change.md
      - verdict.md
      - validation.md
  - Reference:
      - glossary.md
      - study.md
      - commands.md
      - tables.md
      - python.md
      - National data: data.md
      - portfolio-files.md
      - report.md
      - audit.md
      - operations.md
      - performance.md
      - upgrading.md
  - Development:
      - contributing.md
      - architecture.md
