executable('load', 'load.c', '../../tests/guest/pages.c', dependencies: client_dep)
