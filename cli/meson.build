replay_dep = declare_dependency(
  link_with: static_library('replay', 'replay-load.c', 'replay-optimum.c', 'replay-vm.c',
    dependencies: tracker_dep),
  include_directories: '.',
  dependencies: tracker_dep)

cli_sources = files(
  'cli.c',
  'client.c',
  'doctor-host.c',
  'doctor.c',
  'main.c',
  'map-svg.c',
  'map.c',
  'move.c',
  'progress.c',
  'replay.c',
  'setup-host.c',
  'setup-module.c',
  'setup-settings.c',
  'setup-swap.c',
  'setup.c',
  'status.c',
  'tag.c',
  'tier.c',
  'top-frame.c',
  'top.c',
  'trace.c',
  'view.c',
)

ncurses = dependency('ncursesw', include_type: 'system')

vmtier = executable('vmtier', cli_sources,
  dependencies: [config_dep, control_dep, domain_dep, host_swap_dep, ncurses, replay_dep],
  install: true)
