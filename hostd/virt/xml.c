/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "virt/xml.h"

#include <libxml/parser.h>
#include <libxml/xpath.h>
#include <string.h>

#include "util/error.h"
#include "util/text.h"

/* libxml2 takes quadratic time over the attributes of one element. */
#define MAX_ATTRIBUTES 1024
#define MAX_NESTING    256

#define NOT_XML "this is not XML; give the output of 'virsh dumpxml VM'"

G_DEFINE_AUTOPTR_CLEANUP_FUNC(xmlParserCtxt, xmlFreeParserCtxt)
G_DEFINE_AUTOPTR_CLEANUP_FUNC(xmlXPathContext, xmlXPathFreeContext)
G_DEFINE_AUTOPTR_CLEANUP_FUNC(xmlXPathObject, xmlXPathFreeObject)

/* The first fault in a document: later ones only follow from it. */
typedef struct {
    char *message;
    int line;
} Fault;

static void note_fault(xmlParserCtxt *parser, int line, char *message)
{
    Fault *fault = parser->_private;

    if (fault->message)
        g_free(message);
    else
        *fault = (Fault){message, line};
}

static char *explain(const xmlError *cause)
{
    g_autofree char *first_line = g_strndup(cause->message, strcspn(cause->message, "\n"));
    g_autofree char *safe = text_sanitize(first_line);

    if (strstr(safe, "Excessive depth"))
        return g_strdup_printf("elements are nested over the limit of %d deep", MAX_NESTING);
    if (strstr(safe, "UTF-8"))
        return g_strdup("this line is not valid UTF-8; save the file as UTF-8");
    if (cause->code == XML_ERR_DOCUMENT_EMPTY)
        return g_strdup(NOT_XML);
    if (cause->code == XML_ERR_ATTRIBUTE_NOT_STARTED)
        return g_strdup("an attribute's value must stand in plain quotes, as in class=\"lc\"");
    return g_strdup_printf("malformed XML: %.200s; correct this line", safe);
}

static void on_error(void *parser, const xmlError *cause)
{
    if (cause->level == XML_ERR_FATAL && cause->message)
        note_fault(parser, cause->line, explain(cause));
}

/* Entities can be declared nowhere else. */
static void on_doctype(void *parser, const xmlChar *name G_GNUC_UNUSED,
                       const xmlChar *public_id G_GNUC_UNUSED,
                       const xmlChar *system_id G_GNUC_UNUSED)
{
    note_fault(parser, xmlSAX2GetLineNumber(parser),
               g_strdup("a DOCTYPE is refused, since its entities could name other files; "
                        "remove it"));
    xmlStopParser(parser);
}

/* The line of the first element that may have too many attributes, or 0. */
static int find_crowded_element(const char *text)
{
    int line = 1, attributes = 0;

    for (; *text; text++) {
        line += *text == '\n';
        if (*text == '<')
            attributes = 0;
        if (*text != '=')
            continue;
        char next = text[1 + strspn(text + 1, " \t\n")];
        if ((next == '"' || next == '\'') && ++attributes > MAX_ATTRIBUTES)
            return line;
    }
    return 0;
}

static xmlDoc *parse(const char *text, const char *source, Fault *fault)
{
    int options = XML_PARSE_NONET | XML_PARSE_BIG_LINES;
    g_autoptr(xmlParserCtxt) parser = xmlNewParserCtxt();

    /* Editors convert a file and leave its declaration; other text is rarely valid as UTF-8. */
    if (g_utf8_validate(text, -1, NULL))
        options |= XML_PARSE_IGNORE_ENC;
    parser->_private = fault;
    /* The error became const in libxml2 2.12. */
    parser->sax->serror = (xmlStructuredErrorFunc)on_error;
    parser->sax->internalSubset = on_doctype;
    xmlDoc *doc = xmlCtxtReadMemory(parser, text, (int)strlen(text), NULL, NULL, options);
    if (doc)
        doc->name = (char *)xmlStrdup((const xmlChar *)source);
    return doc;
}

static bool check_root(xmlDoc *doc, GError **error)
{
    xmlNode *root = xmlDocGetRootElement(doc);

    if (!root->ns && xmlStrEqual(root->name, (const xmlChar *)"domain"))
        return true;
    g_autofree char *quoted = text_quote((const char *)root->name);
    fail(error, VMTIER_ERROR_INVALID,
         "the root element %s is not libvirt's <domain>; give the output of 'virsh dumpxml VM'",
         quoted);
    return xml_blame(root, error);
}

xmlDoc *xml_read_domain(GBytes *bytes, const char *source, GError **error)
{
    g_autofree char *text = text_decode(bytes, error);
    if (!text) {
        g_prefix_error(error, "%s: ", source);
        return NULL;
    }

    Fault fault = {.line = find_crowded_element(text)};
    g_autoptr(xmlDoc) doc = NULL;
    if (fault.line)
        fault.message =
            g_strdup_printf("an element is over the limit of %d attributes", MAX_ATTRIBUTES);
    else
        doc = parse(text, source, &fault);

    g_autofree char *message = fault.message;
    if (message || !doc) {
        fail(error, VMTIER_ERROR_INVALID, "%s:%d: %s", source, MAX(fault.line, 1),
             message ? message : NOT_XML);
        return NULL;
    }
    return check_root(doc, error) ? g_steal_pointer(&doc) : NULL;
}

GPtrArray *xml_select(xmlNode *node, const char *path)
{
    g_autoptr(xmlXPathContext) context = xmlXPathNewContext(node->doc);
    g_autoptr(xmlXPathObject) found = xmlXPathNodeEval(node, (const xmlChar *)path, context);
    GPtrArray *nodes = g_ptr_array_new();

    for (int i = 0; found && found->nodesetval && i < found->nodesetval->nodeNr; i++)
        g_ptr_array_add(nodes, found->nodesetval->nodeTab[i]);
    return nodes;
}

xmlNode *xml_first(xmlNode *node, const char *path)
{
    g_autoptr(GPtrArray) nodes = xml_select(node, path);

    return nodes->len ? nodes->pdata[0] : NULL;
}

char *xml_text(xmlNode *node, const char *path)
{
    xmlNode *found = xml_first(node, path);
    xmlChar *content = found ? xmlNodeGetContent(found) : NULL;
    g_autofree char *text = text_trim(content ? (const char *)content : "");

    xmlFree(content);
    return *text ? g_steal_pointer(&text) : NULL;
}

bool xml_blame(const xmlNode *node, GError **error)
{
    g_prefix_error(error, "%s:%ld: ", node->doc->name, xmlGetLineNo(node));
    return false;
}
