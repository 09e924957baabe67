datadir = get_option('datadir')

install_data('vmtier.conf', 'prometheus-alerts.yml', 'grafana-dashboard.json', 'policy.rng',
  install_dir: datadir / 'vmtier')
install_data('vmtier.bash', rename: 'vmtier', install_dir: datadir / 'bash-completion/completions')
