project('vmtier', 'c',
  version: '0.1.0',
  license: 'GPL-2.0-or-later',
  meson_version: '>= 0.61',
  default_options: ['c_std=gnu11', 'warning_level=2', 'buildtype=debugoptimized'])

add_project_arguments('-D_GNU_SOURCE', '-DVMTIER_VERSION="@0@"'.format(meson.project_version()),
  '-Wshadow', '-Wmissing-prototypes', '-Wstrict-prototypes', language: 'c')

cc = meson.get_compiler('c')
glib = dependency('glib-2.0', version: '>= 2.68', include_type: 'system')
gio = dependency('gio-unix-2.0', include_type: 'system')
json = dependency('json-glib-1.0', include_type: 'system')
libxml = dependency('libxml-2.0', include_type: 'system')
libvirt = [dependency('libvirt', version: '>= 8.2'), dependency('libvirt-qemu')]
liburing = dependency('liburing')
libnuma = dependency('numa')
libsystemd = dependency('libsystemd')
lz4 = dependency('liblz4')
zstd = dependency('libzstd')
xxhash = dependency('libxxhash')
libm = cc.find_library('m')
threads = dependency('threads')

# Headers are named from here: "vmtier/attach.h", "store/store.h".
includes = include_directories('include', 'hostd')

subdir('hostd')
subdir('cli')
subdir('data')
subdir('man')
subdir('dist')
subdir('guest-agent')
if get_option('tests')
  subdir('tests')
  subdir('bench')
endif
