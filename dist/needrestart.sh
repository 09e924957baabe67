#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-or-later
#
# needrestart runs this in place of `systemctl restart vmtier.service`, which would restore every
# evicted page. On SIGUSR2 vmtierd executes itself anew, with the new libraries, and keeps them.
exec systemctl kill --kill-who=main --signal=SIGUSR2 vmtier.service
