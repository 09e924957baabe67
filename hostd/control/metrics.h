/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The status report in Prometheus's text format. docs/metrics.md lists the metrics. */
#pragma once

#include "control/protocol.h"

/* status is the result of the status command, with histograms. */
char *metrics_render(JsonObject *status);
