replay_dep = declare_dependency(
  link_with: static_library('replay', 'replay_load.c', 'replay_optimum.c', 'replay_vm.c',
    dependencies: tracker_dep),
  include_directories: '.',
  dependencies: tracker_dep)

cli_sources = files(
  'cli.c',
  'client.c',
  'main.c',
  'move.c',
  'progress.c',
  'replay.c',
  'status.c',
  'tag.c',
  'tier.c',
  'trace.c',
  'view.c',
)

vmtier = executable('vmtier', cli_sources,
  dependencies: [control_dep, domain_dep, replay_dep],
  install: true)
