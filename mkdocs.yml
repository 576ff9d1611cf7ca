site_name: pymc-auxspline
nav:
  - Start here: index.md
  - Models of your own: own_models.md
  - Real series: series.md
  - Regression: regression.md
  - Choosing priors: priors.md
  - Many series: many.md
  - The model and its samplers: method.md
  - From other packages: migrating.md
  - Benchmarks: benchmarks.md
  - Limits and the trace: limits.md
  - API: api.md
  - Glossary: glossary.md
  - A map of the code: contributing.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
