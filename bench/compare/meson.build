# A sanitizer's own mmap() would come before this one.
if get_option('b_sanitize') == 'none'
  shared_module('heap', 'heap.c', dependencies: client_dep)
endif
executable('batch', '../policy/load.c', '../policy/load-batch.c', '../policy/load-keys.c',
  dependencies: libm)
executable('client', 'client.c', '../../tests/guest/pages.c',
  dependencies: [hiredis, libm, util_dep])
