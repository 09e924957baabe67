/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "virt/tag.h"

#include "util/error.h"
#include "util/text.h"

const char *vm_class_name(VmClass vm_class)
{
    static const char *const names[] = {
        [VM_CLASS_OFF] = "off", [VM_CLASS_BE] = "be", [VM_CLASS_LC] = "lc"};

    return names[vm_class];
}

bool vm_class_parse(const char *text, VmClass *vm_class, GError **error)
{
    static const struct {
        const char *name;
        VmClass vm_class;
    } classes[] = {
        {"lc", VM_CLASS_LC},   {"latency-critical", VM_CLASS_LC},
        {"be", VM_CLASS_BE},   {"best-effort", VM_CLASS_BE},
        {"off", VM_CLASS_OFF},
    };
    g_autofree char *word = g_strdelimit(text_trim(text), "_ ", '-');

    for (size_t i = 0; i < G_N_ELEMENTS(classes); i++) {
        if (!g_ascii_strcasecmp(word, classes[i].name)) {
            *vm_class = classes[i].vm_class;
            return true;
        }
    }
    g_autofree char *quoted = text_quote(text);
    return fail(error, VMTIER_ERROR_INVALID,
                "%s is not a class; use lc (latency-critical), be (best-effort) or off", quoted);
}

const char *vm_engine_name(VmEngine engine)
{
    static const char *const names[] = {
        [VM_ENGINE_AUTO] = "auto", [VM_ENGINE_PAGER] = "pager", [VM_ENGINE_KERNEL] = "kernel"};

    return names[engine];
}

static bool parse_engine(const char *text, VmEngine *engine, GError **error)
{
    g_autofree char *word = text_trim(text);
    g_autofree char *quoted = text_quote(text);

    for (*engine = VM_ENGINE_AUTO; *engine <= VM_ENGINE_KERNEL; (*engine)++) {
        if (!g_ascii_strcasecmp(word, vm_engine_name(*engine)))
            return true;
    }
    return fail(error, VMTIER_ERROR_INVALID, "%s is not an engine; use auto, pager or kernel",
                quoted);
}

VmTag vm_tag_default(VmClass vm_class)
{
    return (VmTag){.vm_class = vm_class, .shares = VM_TAG_DEFAULT_SHARES};
}

static bool is_given(const char *text)
{
    return text && *text;
}

static bool is_zero(const SizeSpec *size)
{
    return size->is_percent ? size->percent == 0 : size->bytes == 0;
}

static bool parse_max(const char *text, VmTag *tag, GError **error)
{
    g_autofree char *trimmed = text_trim(text);

    tag->max = (SizeSpec){0};
    tag->has_max = g_ascii_strcasecmp(trimmed, "none") != 0;
    if (!tag->has_max)
        return true;
    if (!size_spec_parse(trimmed, &tag->max, error))
        return false;
    if (is_zero(&tag->max))
        return fail(error, VMTIER_ERROR_INVALID,
                    "0 would leave the VM no memory; write none for no limit");
    return true;
}

static bool parse_shares(const char *text, unsigned *shares, GError **error)
{
    g_autofree char *trimmed = text_trim(text);
    g_autofree char *quoted = text_quote(text);
    guint64 number;

    if (!g_ascii_string_to_unsigned(trimmed, 10, 1, VM_TAG_MAX_SHARES, &number, NULL))
        return fail(error, VMTIER_ERROR_INVALID,
                    "%s is not a whole number from 1 to %u; the default is %u", quoted,
                    VM_TAG_MAX_SHARES, VM_TAG_DEFAULT_SHARES);
    *shares = (unsigned)number;
    return true;
}

static bool blame(const char *name, GError **error)
{
    g_prefix_error(error, "%s: ", name);
    return false;
}

static bool fail_min_above_max(const VmTag *tag, GError **error)
{
    return fail(error, VMTIER_ERROR_INVALID, "min (%s) is above max (%s); lower min or raise max",
                size_spec_format(&tag->min).text, size_spec_format(&tag->max).text);
}

bool vm_tag_update(VmTag *tag, const VmTagText *text, GError **error)
{
    VmTag next = *tag;

    if (is_given(text->vm_class) && !vm_class_parse(text->vm_class, &next.vm_class, error))
        return blame("class", error);
    if (is_given(text->min) && !size_spec_parse(text->min, &next.min, error))
        return blame("min", error);
    if (is_given(text->max) && !parse_max(text->max, &next, error))
        return blame("max", error);
    if (is_given(text->shares) && !parse_shares(text->shares, &next.shares, error))
        return blame("shares", error);
    if (is_given(text->engine) && !parse_engine(text->engine, &next.engine, error))
        return blame("engine", error);
    if (next.has_max && next.min.is_percent == next.max.is_percent &&
        (next.min.bytes > next.max.bytes || next.min.percent > next.max.percent))
        return fail_min_above_max(&next, error);
    *tag = next;
    return true;
}

bool vm_tag_text_is_empty(const VmTagText *text)
{
    return !is_given(text->vm_class) && !is_given(text->min) && !is_given(text->max) &&
           !is_given(text->shares) && !is_given(text->engine);
}

bool vm_tag_text_check(const VmTagText *text, GError **error)
{
    VmTag scratch = vm_tag_default(VM_CLASS_OFF);

    return vm_tag_update(&scratch, text, error);
}

bool vm_tag_parse(const VmTagText *text, VmTag *tag, GError **error)
{
    VmTag parsed = vm_tag_default(VM_CLASS_OFF);

    if (!is_given(text->vm_class))
        return fail(error, VMTIER_ERROR_INVALID, "the class is missing; set it to lc, be or off");
    if (!vm_tag_update(&parsed, text, error))
        return false;
    *tag = parsed;
    return true;
}

static bool sizes_equal(const SizeSpec *a, const SizeSpec *b)
{
    return a->is_percent == b->is_percent && a->percent == b->percent && a->bytes == b->bytes;
}

bool vm_tag_equal(const VmTag *a, const VmTag *b)
{
    return a->vm_class == b->vm_class && a->shares == b->shares && a->has_max == b->has_max &&
           a->engine == b->engine && sizes_equal(&a->min, &b->min) &&
           (!a->has_max || sizes_equal(&a->max, &b->max));
}

bool vm_tag_resolve(const VmTag *tag, uint64_t ram_bytes, VmBounds *bounds, GError **error)
{
    uint64_t min_bytes = size_spec_resolve(&tag->min, ram_bytes);
    uint64_t max_bytes = tag->has_max ? size_spec_resolve(&tag->max, ram_bytes) : UINT64_MAX;

    bounds->max_bytes = MIN(max_bytes, ram_bytes);
    bounds->min_bytes = MIN(min_bytes, bounds->max_bytes);
    return min_bytes <= max_bytes || fail_min_above_max(tag, error);
}

char *vm_tag_to_xml(const VmTag *tag)
{
    GString *xml = g_string_new(NULL);

    g_string_append_printf(xml, "<policy class=\"%s\"", vm_class_name(tag->vm_class));
    if (!is_zero(&tag->min))
        g_string_append_printf(xml, " min=\"%s\"", size_spec_format(&tag->min).text);
    if (tag->has_max)
        g_string_append_printf(xml, " max=\"%s\"", size_spec_format(&tag->max).text);
    if (tag->shares != VM_TAG_DEFAULT_SHARES)
        g_string_append_printf(xml, " shares=\"%u\"", tag->shares);
    if (tag->engine != VM_ENGINE_AUTO)
        g_string_append_printf(xml, " engine=\"%s\"", vm_engine_name(tag->engine));
    g_string_append(xml, "/>");
    return g_string_free(xml, FALSE);
}
