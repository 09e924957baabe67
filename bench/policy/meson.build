# It runs in a guest, and sanitizers cannot be linked statically.
executable('load', 'load.c', 'load-batch.c', 'load-keys.c', dependencies: libm,
  link_args: '-static', override_options: ['b_sanitize=none', 'b_coverage=false'])

executable('scale', 'scale.c', dependencies: replay_dep)
executable('toucher', 'toucher.c', dependencies: client_dep)
