prefix = get_option('prefix')
command = prefix / get_option('sbindir') / 'vmtierd'

# vmtierd and AppArmor read /etc, also for /usr/local. Any other prefix keeps everything to itself.
if prefix in ['/usr', '/usr/local']
  etc_dir = '/etc'
  tier_dir = '/var/lib/vmtier'
else
  etc_dir = prefix / get_option('sysconfdir')
  tier_dir = prefix / get_option('localstatedir') / 'lib/vmtier'
  command = '"@0@" --config "@1@"'.format(command, etc_dir / 'vmtier/vmtier.conf')
endif

configure_file(input: 'vmtier.service.in', output: 'vmtier.service',
  configuration: {'vmtierd': command}, install_dir: 'lib/systemd/system')
install_emptydir(tier_dir, install_mode: 'rwx------')
install_data('libvirt-qemu.apparmor', rename: 'vmtier',
  install_dir: etc_dir / 'apparmor.d/abstractions/libvirt-qemu.d')
install_data('apparmor-include.sh', rename: 'apparmor-include',
  install_dir: get_option('libexecdir') / 'vmtier')
install_data('needrestart.sh', rename: 'vmtier.service', install_mode: 'rwxr-xr-x',
  install_dir: etc_dir / 'needrestart/restart.d')
meson.add_install_script('install-config.sh', files('../data/vmtier.conf'), etc_dir, tier_dir)
