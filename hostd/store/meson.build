store_dep = declare_dependency(
  link_with: static_library('store',
    'options.c',
    dependencies: [util_dep, liburing, lz4, zstd, xxhash, libm]),
  dependencies: [util_dep])
