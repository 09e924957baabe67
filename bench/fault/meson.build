executable('probe', 'probe.c', dependencies: [client_dep, dependency('liblz4')])
