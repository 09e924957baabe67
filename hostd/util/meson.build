util_dep = declare_dependency(
  link_with: static_library('util',
    'arena.c', 'background.c', 'crash.c', 'error.c', 'histogram.c', 'nodes.c', 'option.c',
    'process.c', 'record.c', 'size.c', 'text.c',
    include_directories: includes, dependencies: [glib, libnuma]),
  include_directories: includes,
  dependencies: [glib, threads])
