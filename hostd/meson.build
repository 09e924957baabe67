# From the bottom up: a folder uses only those before it. scripts/layers.py checks the includes.
subdir('util')
subdir('daemon')
subdir('config')
subdir('control')
subdir('virt')
subdir('notify')
subdir('sample')
subdir('policy')
subdir('store')
subdir('engine')
subdir('tracker')
subdir('vm')
subdir('host')
subdir('commands')

vmtierd_main = files('main.c')
vmtierd_deps = [commands_dep, libsystemd]

vmtierd = executable('vmtierd', vmtierd_main, dependencies: vmtierd_deps,
  install: true, install_dir: get_option('sbindir'))
