subdir('fault')
subdir('policy')
subdir('store')
