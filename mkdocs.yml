site_name: lifelines-iph
site_description: Phase-type survival and mortality models for lifelines
theme:
  name: readthedocs
nav:
  - Home: index.md
  - The model: model.md
  - A clinical study: clinical-study.md
  - The spline fitter: spline.md
  - Beyond the data: extrapolation.md
  - Other study designs: designs.md
  - From a trial to a lifetime: lifetime.md
  - Reading and reporting: reporting.md
  - Tests of covariates: tests.md
  - Choosing a model: choosing.md
  - Predicting from raw columns: flexible.md
  - Your data: data.md
  - Life tables: life-tables.md
  - Forecasting mortality: forecasting.md
  - Effects by phase: phase-effects.md
  - scikit-learn: scikit-learn.md
  - Coming from other tools: coming-from.md
  - Warnings and errors: warnings.md
  - Performance: performance.md
  - The paper's results: paper.md
  - How it works: internals.md
  - API reference: api.md
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
markdown_extensions:
  - tables
  - fenced_code
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            filters: ["!^_"]
