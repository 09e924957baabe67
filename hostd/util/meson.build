util_dep = declare_dependency(
  link_with: static_library('util',
    'arena.c', 'background.c', 'courtesy.c', 'crash.c', 'error.c', 'helpers.c', 'histogram.c',
    'nodes.c', 'option.c', 'process.c', 'rare-watch.c', 'record.c', 'size.c', 'text.c',
    include_directories: includes, dependencies: [glib, libnuma]),
  include_directories: includes,
  dependencies: [glib, threads])
