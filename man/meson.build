install_man('vmtier.1', 'vmtier.conf.5', 'vmtierd.8')
