# Only this benchmark needs the three client libraries.
clients = []
foreach name : ['hiredis', 'libmemcached', 'libmariadb']
  clients += dependency(name, required: false, disabler: true, include_type: 'system')
endforeach

executable('driver', 'driver.c', 'mariadb.c', 'memcached.c', 'redis.c',
  dependencies: [clients, util_dep])
