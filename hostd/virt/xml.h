/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Reading domain XML safely, and finding things in it. Private to this folder. */
#pragma once

#include <libxml/tree.h>

#include "virt/domain.h"

G_DEFINE_AUTOPTR_CLEANUP_FUNC(xmlDoc, xmlFreeDoc)

/* A document whose root is <domain>. Nothing is fetched, and no entity is expanded. */
xmlDoc *xml_read_domain(GBytes *bytes, const char *source, GError **error);

/* The elements that an XPath expression selects from node. */
GPtrArray *xml_select(xmlNode *node, const char *path);
/* The first of them, or NULL. */
xmlNode *xml_first(xmlNode *node, const char *path);
/* The trimmed text of the first element or attribute selected; NULL if it is missing or empty. */
char *xml_text(xmlNode *node, const char *path);

/* Puts "SOURCE:LINE: " before the message of *error, and returns false. */
bool xml_blame(const xmlNode *node, GError **error);

/* Of the record that --prepare leaves; 1 is its version. */
#define PREPARED_NAMESPACE "urn:vmtier:prepared:1"

#define XPATH_AGENT_CHANNEL "devices/channel[target/@name='" DOMAIN_AGENT_CHANNEL "']"

/* blockers.c */
BlockerSet xml_blockers(xmlNode *root);
NestingSet xml_may_nest(xmlNode *root);

/* needs.c */
GArray *xml_needs(xmlNode *root);
