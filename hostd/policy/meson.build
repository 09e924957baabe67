policy_dep = declare_dependency(
  link_with: static_library('policy',
    'arbiter.c', 'baseline.c', 'buckets.c', 'ceiling.c', 'clock.c', 'forecast.c', 'grants.c',
    'mglru.c', 'plan.c', 'policy.c', 'quiet.c', 'queues.c', 'reuse.c', 'reuse-judge.c',
    'reuse-update.c', 'shortfall.c', 'stand-in.c', 'trace-format.c', 'unseen.c',
    dependencies: [util_dep, libm]),
  dependencies: [util_dep, libm])
