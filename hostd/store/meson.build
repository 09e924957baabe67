store_dep = declare_dependency(
  link_with: static_library('store',
    'admission.c', 'ageing.c', 'codec.c', 'context.c', 'decoder.c', 'dense.c', 'disk.c',
    'entries.c', 'file.c', 'index.c', 'io.c', 'lottery.c', 'migrate.c', 'objects.c', 'options.c',
    'pool.c', 'recovery.c', 'remnants.c', 'repack.c', 'restore.c', 'returns.c', 'slabs.c',
    'stage.c', 'store.c', 'tier.c', 'tier-changes.c', 'tier-device.c', 'tier-directory.c',
    'tiers.c', 'volume.c', 'writeback.c',
    dependencies: [util_dep, liburing, lz4, zstd, xxhash, libm]),
  dependencies: [util_dep, lz4, zstd])
