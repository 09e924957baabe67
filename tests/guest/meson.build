# These run in an initramfs that has no libraries, and sanitizers cannot be linked statically.
foreach name, sources : {
  'shell-server': files('shell-server.c'),
  'workload': files('workload.c', 'pages.c', 'hot.c', 'disk.c'),
}
  executable(name, sources, dependencies: threads, link_args: '-static',
    override_options: ['b_sanitize=none', 'b_coverage=false'])
endforeach
