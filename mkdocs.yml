site_name: pyomo-sdro
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
hooks: [docs/notebooks.py, docs/generated.py]
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: gallery/*.md
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]
plugins: [search]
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
      - tutorials/8_battery_backtest.md
      - tutorials/9_weather_years.md
      - tutorials/10_reliability.md
  - gallery.md
  - Writing a model:
      - guides/modelling.md
      - guides/converting.md
      - guides/scenario-functions.md
      - guides/data.md
      - guides/prices.md
      - guides/histories.md
      - guides/dates.md
      - guides/deciding-first.md
      - guides/integers.md
      - guides/hedging.md
      - guides/convex.md
      - guides/horizon.md
      - guides/cycles.md
  - Risk and ambiguity:
      - guides/choosing.md
      - guides/sets.md
      - guides/robust.md
      - guides/unseen-values.md
      - guides/chance.md
      - guides/own-sets.md
  - Solving:
      - guides/results.md
      - guides/solvers.md
      - guides/gap.md
      - guides/proof.md
      - guides/infeasible.md
      - guides/speed.md
      - guides/clusters.md
      - guides/subsolver.md
  - Using the policy:
      - guides/policies.md
      - guides/scenario-values.md
      - guides/rolling.md
      - guides/saving.md
      - guides/comparing.md
  - Other tools:
      - guides/pyomo.md
      - guides/files.md
      - guides/coming-from.md
      - guides/drivers.md
  - Explanation:
      - explanation/papers.md
      - explanation/mathematics.md
      - explanation/gap.md
      - explanation/inner-bound.md
      - explanation/cycles.md
      - explanation/worst-cases.md
      - explanation/wasserstein-ball.md
      - explanation/integer-decomposition.md
      - explanation/constraints.md
      - explanation/kernel.md
      - explanation/interior-point.md
      - explanation/numerics.md
      - explanation/architecture.md
      - explanation/benchmarks.md
  - Reference:
      - reference/api.md
      - reference/solvers.md
      - reference/limits.md
      - reference/policy-format.md
      - reference/glossary.md
