site_name: pyomo-sdro
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
hooks: [docs/notebooks.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            members_order: source
            filters: ["!^_", "!^(resolve|layers|summary|construct|positions|take|of|settings)$"]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
nav:
  - index.md
  - Tutorials:
      - tutorials/1_first_model.md
      - tutorials/2_robust_decisions.md
      - tutorials/3_confidence_intervals.md
      - tutorials/4_risk_frontier.md
      - tutorials/5_hydro_scheduling.md
      - tutorials/6_scenario_tree.md
      - tutorials/7_facility_location.md
  - Writing a model:
      - guides/modelling.md
      - guides/data.md
      - guides/sets.md
      - guides/unseen-values.md
      - guides/integers.md
      - guides/cycles.md
  - Solving it:
      - guides/solvers.md
      - guides/results.md
      - guides/gap.md
      - guides/proof.md
      - guides/infeasible.md
      - guides/clusters.md
  - Using the policy:
      - guides/policies.md
  - Other tools:
      - guides/pyomo.md
      - guides/files.md
      - guides/drivers.md
      - guides/coming-from.md
  - Explanation:
      - explanation/mathematics.md
      - explanation/gap.md
      - explanation/inner-bound.md
      - explanation/cycles.md
      - explanation/wasserstein-ball.md
      - explanation/integer-decomposition.md
      - explanation/numerics.md
      - explanation/architecture.md
      - explanation/benchmarks.md
  - Reference:
      - reference/api.md
      - reference/limits.md
      - reference/policy-format.md
