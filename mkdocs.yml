# `make docs` builds site/. docs/site/hooks.py adds the pages, in the layout of the repository.
site_name: barrierbench
docs_dir: docs/site
exclude_docs: "*.py\n__pycache__"
hooks: [docs/site/hooks.py]
strict: true
validation: {omitted_files: ignore, anchors: warn, unrecognized_links: warn}

theme:
  name: material
  font: false  # It would come from the internet.
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [style.css]
extra:
  polyfills: [iframe-worker.js]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            show_signature_annotations: true
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            # Of the members without an underscore, these are private too.
            filters:
              - "!^_(?!_call__$)"
              - "!^(broken_assumptions|keeps_functions_of|written_functions|record|rebuild|model_states)$"
              - "!^(clearance|may_be_safe|may_keep_margin|backup_floor|error_bounds|system|idle)$"
              - "!^(pending_steps|model_and_guarantee|is_compiled)$"

nav:
  - Home: README.md
  - Tutorial: docs/tutorial.md
  - How-to guides:
      - Run experiments: docs/how-to/experiments.md
      - Tune settings under a cost limit: docs/how-to/tuning.md
      - Analyse and compare results: docs/how-to/analysis.md
      - Compare runs in MLflow: docs/how-to/mlflow.md
      - Run on a cluster: docs/how-to/cluster.md
      - Write your own system: docs/how-to/systems.md
      - Derive a filter from the dynamics: docs/how-to/derived.md
      - Check and prove a barrier: docs/how-to/proofs.md
      - Stay safe when the model is wrong: docs/how-to/uncertainty.md
      - Filter a simulator: docs/how-to/simulators.md
      - Train on a Gymnasium environment: docs/how-to/gymnasium.md
      - Use other trainers: docs/how-to/trainers.md
      - Write a learner or an override: docs/how-to/extending.md
      - Export a controller: docs/how-to/export.md
      - Contribute: docs/how-to/contributing.md
  - Explanation:
      - The safety guarantee: docs/explanation/guarantee.md
      - Overrides and learners: docs/explanation/algorithms.md
      - Why a robust override is safe: docs/explanation/robustness.md
      - Results: docs/explanation/results.md
      - The navigation leaderboard: docs/explanation/leaderboard.md
      - Departures from the paper: docs/explanation/departures.md
      - Speed: docs/explanation/speed.md
      - Architecture: docs/explanation/architecture.md
  - Reference:
      - Glossary: docs/reference/glossary.md
      - Commands and the output folder: docs/reference/commands.md
      - Settings: docs/reference/settings.md
      - Metrics: docs/reference/metrics.md
      - Built-in environments: docs/reference/environments.md
      - Python API: docs/reference/api.md
      - Changelog: CHANGELOG.md
