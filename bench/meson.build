subdir('colocate')
subdir('fault')
subdir('policy')
subdir('store')
