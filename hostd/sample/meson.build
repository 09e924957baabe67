sample_dep = declare_dependency(
  link_with: static_library('sample', 'ept.c', 'idle.c', 'module.c', 'pagemap.c', 'refault.c',
    dependencies: util_dep),
  dependencies: util_dep)
