"""Strategy `best`: joint placement and routing, with a bound on every plan. See docs/optimiser.md.

Model          mesh, tasks, partial_sizes, trees, columns
Dual bound     lagrangian_bound, using master, column_generation, subgradient, relaxation and dual_ascent
Primal search  search, using column_builder, selection, balanced_trees, tree_local_search and warm_start
Entry point    solve, using job_plans and baseline_fallback
"""
