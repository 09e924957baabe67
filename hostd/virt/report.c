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
    if (domain->may_nest == (NESTING_VMX | NESTING_SVM))
        json_array_add_string_element(
            notes, "it gets the host's CPU, so a host that allows nested virtualization blocks the "
                   "pager, until 'vmtier set' with --prepare hides vmx and svm");
    if (domain->platform && !domain->rule) {
        g_autofree char *note = g_strconcat(
            domain->platform,
            " writes its XML anew, which drops a tag; give it a class by a [rule] in vmtier.conf",
            NULL);
        json_array_add_string_element(notes, note);
    }
    return notes;
}

static void set_texts(JsonObject *report, const char *name, const GPtrArray *texts)
{
    JsonArray *array = json_array_new();

    for (unsigned i = 0; i < texts->len; i++)
        json_array_add_string_element(array, texts->pdata[i]);
    json_object_set_array_member(report, name, array);
}

static void add_outlook(JsonObject *report, const Outlook *outlook)
{
    set_texts(report, "emulator_lacks", outlook->lacks);
    set_texts(report, "edits", outlook->edits);
    json_object_set_string_member(report, "not_prepared", outlook->refusal);
    json_object_set_string_member(report, "next_engine", outlook->engine);
    json_object_set_string_member(report, "next_engine_reason", outlook->reason);
}

JsonObject *virt_domain_report(const VirtDomain *domain, const Outlook *outlook)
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
    add_outlook(report, outlook);
    return report;
}
