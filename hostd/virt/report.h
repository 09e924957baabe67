/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The result of `vmtier check`, which is the same from a file and from the daemon. */
#pragma once

#include <json-glib/json-glib.h>

#include "virt/outlook.h"

/* The domain has no tag_error, and its name is valid UTF-8. */
JsonObject *virt_domain_report(const VirtDomain *domain, const Outlook *outlook);
