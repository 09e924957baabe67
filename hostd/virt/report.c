/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "virt/report.h"

static JsonArray *list_notes(const VirtDomain *domain, uint64_t min_bytes)
{
    JsonArray *notes = json_array_new();

    if (domain->rule) {
        g_autofree char *origin = g_utf8_make_valid(domain->rule, -1);
        g_autofree char *note = g_strconcat("its policy comes from the rule at ", origin, NULL);
        json_array_add_string_element(notes, note);
    }
    if (min_bytes >= domain->ram_bytes)
        json_array_add_string_element(notes, "min covers all of its RAM: nothing will be evicted");
    if (domain->may_nest)
        json_array_add_string_element(
            notes, "it gets the host's CPU, so a host that allows nested virtualization blocks the "
                   "pager; set the CPU feature vmx or svm to policy='disable'");
    return notes;
}

JsonObject *virt_domain_report(const VirtDomain *domain)
{
    const VmTag *tag = &domain->tag;
    uint64_t min_bytes = size_spec_resolve(&tag->min, domain->ram_bytes);
    uint64_t max_bytes =
        tag->has_max ? size_spec_resolve(&tag->max, domain->ram_bytes) : domain->ram_bytes;
    JsonObject *report = json_object_new();
    JsonArray *blockers = json_array_new();

    for (Blocker blocker = 0; blocker < BLOCKER_COUNT; blocker++) {
        if (domain->blockers & (1U << blocker))
            json_array_add_string_element(blockers, blocker_name(blocker));
    }
    json_object_set_string_member(report, "name", domain->name);
    json_object_set_string_member(report, "class",
                                  domain->tagged ? vm_class_name(tag->vm_class) : NULL);
    json_object_set_int_member(report, "ram_bytes", (int64_t)domain->ram_bytes);
    json_object_set_int_member(report, "min_bytes", (int64_t)min_bytes);
    json_object_set_int_member(report, "max_bytes", (int64_t)max_bytes);
    json_object_set_int_member(report, "shares", tag->shares);
    json_object_set_string_member(report, "engine", vm_engine_name(tag->engine));
    json_object_set_array_member(report, "pager_blockers", blockers);
    json_object_set_array_member(report, "notes", list_notes(domain, min_bytes));
    return report;
}
