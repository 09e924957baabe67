executable('probe', 'probe.c', dependencies: client_dep)
