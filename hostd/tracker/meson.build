tracker_dep = declare_dependency(
  link_with: static_library('tracker',
    'allowance.c', 'batch.c', 'ease.c', 'glance.c', 'joiner.c', 'lap.c', 'options.c', 'pick.c',
    'splitter.c', 'sweep.c', 'trace.c', 'tracker.c', 'trials.c', 'waves.c', 'zeros.c',
    dependencies: [policy_dep, sample_dep, layout_dep]),
  dependencies: [policy_dep, sample_dep, layout_dep])
