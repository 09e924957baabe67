notify_sources = files('delta.c', 'notifier.c', 'peer.c')
notify_dep = declare_dependency(
  link_with: static_library('notify', notify_sources, dependencies: [util_dep]),
  dependencies: [util_dep])
