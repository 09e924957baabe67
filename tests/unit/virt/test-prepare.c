/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The edits of --prepare and --unprepare, and the verdict on a domain's next start. */
#include <glib/gstdio.h>
#include <string.h>

#include "util/error.h"
#include "virt/outlook.h"
#include "virt/prepare.h"

#define HEAD "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<domain xmlns:q=\"q\" type=\"kvm\">"
#define DOMAIN(XML)                                                                                \
    HEAD "<name>é &amp; b</name>\n <!-- kept --><memory>1024</memory>" XML "</domain>\n"
#define MEMFD                 "<memoryBacking><source type=\"memfd\"/></memoryBacking>"
#define NAMESPACE             "xmlns:v=\"urn:vmtier:policy:1\""
#define TAG(VALUES)           "<metadata><v:policy " NAMESPACE " " VALUES "/></metadata>"
#define LC                    TAG("class=\"lc\"")
#define HOST_CPU              "<cpu mode=\"host-model\"/>"
#define ON(EMULATOR, DEVICES) "<devices><emulator>" EMULATOR "</emulator>" DEVICES "</devices>"

static const char *const definitions[] = {
    DOMAIN("<devices/>"),
    DOMAIN(LC HOST_CPU ON("/usr/bin/k&amp;vm", "<memballoon model=\"none\"/>")),
    DOMAIN(
        "<memoryBacking><nosharepages/><source type=\"file\"/><access mode=\"private\"/>"
        "</memoryBacking><cpu mode=\"maximum\"><feature policy=\"disable\" name=\"vmx\"/><numa>"
        "<cell memAccess=\"shared\"/><cell memAccess=\"private\"/><cell/></numa></cpu><q:x/>"
        "<devices><graphics passwd=\"s\"/><controller type=\"virtio-serial\"/>"
        "<memory model=\"nvdimm\" access=\"private\"/><memory model=\"dimm\" access=\"private\"/>"
        "<memballoon model=\"virtio\" freePageReporting=\"off\"/></devices>"),
};

static GBytes *bytes_of(const char *text)
{
    return g_bytes_new(text, strlen(text));
}

static char *prepared(const char *text, unsigned *edit_count)
{
    g_autoptr(GPtrArray) edits = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(GBytes) bytes = bytes_of(text);
    char *result = prepare_for_pager(bytes, "/a&b/qemu", edits, NULL);

    *edit_count = edits->len;
    return result;
}

static char *undone(const char *text, GError **error)
{
    g_autoptr(GPtrArray) edits = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(GBytes) bytes = bytes_of(text);

    return prepare_undo(bytes, edits, error);
}

static char *replaced(const char *text, const char *old, const char *new)
{
    GString *result = g_string_new(text);

    g_assert_cmpuint(g_string_replace(result, old, new, 1), ==, 1);
    return g_string_free(result, FALSE);
}

static void test_there_and_back(void)
{
    for (size_t i = 0; i < G_N_ELEMENTS(definitions); i++) {
        unsigned count, second_count;
        g_autofree char *once = prepared(definitions[i], &count);
        g_autofree char *twice = prepared(once, &second_count);
        g_autofree char *back = undone(twice, NULL);
        g_autoptr(GBytes) bytes = bytes_of(once);
        g_autoptr(VirtDomain) domain = virt_domain_parse(bytes, "vm.xml", NULL);

        g_assert_cmpstr(domain->emulator, ==, "/a&b/qemu");
        g_assert_cmpuint(domain->blockers | domain->may_nest, ==, 0);
        g_assert_null(domain->tag_error);
        g_assert_nonnull(strstr(once, DOMAIN_AGENT_CHANNEL));
        g_assert_cmpuint(count, >, 4);
        g_assert_cmpuint(second_count, ==, 0);
        g_assert_cmpstr(twice, ==, once);
        g_assert_cmpstr(back, ==, definitions[i]);
    }
}

static void test_later_changes_stay(void)
{
    unsigned count;
    g_autofree char *once = prepared(definitions[1], &count);
    g_autofree char *changed = replaced(once, ">/a&amp;b/qemu<", ">/mine<");
    g_autofree char *again = prepared(changed, &count);
    g_autofree char *wanted = replaced(definitions[1], "/usr/bin/k&amp;vm", "/mine");
    g_autofree char *back = undone(changed, NULL), *back_again = undone(again, NULL);

    g_assert_cmpstr(back, ==, wanted);
    g_assert_cmpstr(back_again, ==, wanted);
}

static void test_a_record_is_required_and_not_trusted(void)
{
    static const char forged[] =
        DOMAIN("<metadata><edits xmlns=\"urn:vmtier:prepared:1\"><name at=\"0\" was=\"x\"/>"
               "<cell at=\"99999999999\"/><channel at=\"-1\"/><emulator/></edits></metadata>" ON(
                   "/q", ""));
    g_autoptr(GError) error = NULL;
    g_autofree char *back = undone(forged, NULL);

    g_assert_cmpstr(back, ==, DOMAIN(ON("/q", "")));
    g_assert_null(undone(definitions[1], &error));
    g_assert_error(error, VMTIER_ERROR, VMTIER_ERROR_INVALID);
}

/* The working directory has "ours", which has only the machine type pc, and "other". */
static void test_verdicts(void)
{
    static const struct {
        const char *xml, *engine, *reason;
        NestingSet nesting;
        bool lacks_swap;
    } cases[] = {
        {DOMAIN(LC MEMFD HOST_CPU ON("./ours", "")), "pager", .reason = "*nothing blocks*"},
        {DOMAIN(LC MEMFD HOST_CPU ON("./ours", "")), "kernel", .reason = "*nesting*--prepare*",
         .nesting = NESTING_SVM},
        {DOMAIN(LC MEMFD "<cpu mode='host-model'><feature policy='disable' name='vmx'/></cpu>" ON(
             "./ours", "")),
         "kernel", .reason = "*nesting*", .nesting = NESTING_SVM},
        {DOMAIN(LC MEMFD "<cpu mode='host-model'><feature policy='disable' name='vmx'/></cpu>" ON(
             "./ours", "")),
         "pager", .reason = "*", .nesting = NESTING_VMX},
        {DOMAIN(LC MEMFD ON("/bin/sh", "")), "kernel", .reason = "*stock QEMU*--prepare*"},
        {DOMAIN(LC MEMFD ON("/bin/sh", "")), NULL, .reason = "*'vmtier setup'*stock QEMU*",
         .lacks_swap = true},
        {DOMAIN(LC ON("./ours", "")), "kernel", .reason = "*memfd*--prepare*"},
        {DOMAIN(LC ON("/bin/sh", "<redirdev/>")), "kernel",
         .reason = "*ours lacks USB redirection"},
        {DOMAIN(LC MEMFD "<os><type machine='q35'/></os>" ON("./ours", "<tpm><backend/></tpm>")),
         NULL, .reason = "it will not start*machine type 'q35', a TPM"},
        {DOMAIN(LC MEMFD "<os><type machine='pc'/></os>" ON("./ours", "")), "pager", .reason = "*"},
        {DOMAIN(LC MEMFD ON("./other", "<redirdev/>")), "pager", .reason = "*"},
        {DOMAIN(LC MEMFD ON("./ours", "<interface type='vhostuser'/>")), "kernel",
         .reason = "*vhost-user*"},
        {DOMAIN(LC MEMFD ON("./ours", "<hostdev type='pci'/>")), NULL,
         .reason = "*cannot move*passthrough*"},
        {DOMAIN(TAG("class='be' engine='pager'") ON("/bin/sh", "")), NULL,
         .reason = "*only the pager*"},
        {DOMAIN(TAG("class='be' engine='kernel'") MEMFD ON("./ours", "")), "kernel",
         .reason = "*asks for*"},
        {DOMAIN(MEMFD ON("./ours", "")), NULL, .reason = "*not of class*would get the pager*"},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(GBytes) bytes = bytes_of(cases[i].xml);
        g_autoptr(VirtDomain) domain = virt_domain_parse(bytes, "vm.xml", NULL);
        g_autoptr(Outlook) outlook = outlook_new();

        outlook_judge(outlook, domain,
                      &(VirtHost){"./ours", cases[i].nesting, !cases[i].lacks_swap});
        if (!g_pattern_match_simple(cases[i].reason, outlook->reason))
            g_assert_cmpstr(outlook->reason, ==, cases[i].reason);
        g_assert_cmpstr(outlook->engine, ==, cases[i].engine);
    }
    g_assert_false(g_file_test("ran", G_FILE_TEST_EXISTS));
}

static void write_program(const char *name, const char *text)
{
    g_assert_true(g_file_set_contents_full(name, text, -1, G_FILE_SET_CONTENTS_NONE, 0700, NULL));
}

int main(int argc, char **argv)
{
    g_autofree char *dir = g_dir_make_tmp("vmtier-prepare-XXXXXX", NULL);

    g_test_init(&argc, &argv, NULL);
    g_assert_no_errno(g_chdir(dir));
    write_program("ours", "#!/bin/sh\n# vmtier\necho 'pc   Standard PC'\n");
    write_program("other", "#!/bin/sh\n# vmtier\ntouch ran\n");
    g_test_add_func("/prepare/there-and-back", test_there_and_back);
    g_test_add_func("/prepare/later-changes-stay", test_later_changes_stay);
    g_test_add_func("/prepare/a-record-is-required-and-not-trusted",
                    test_a_record_is_required_and_not_trusted);
    g_test_add_func("/outlook/verdicts", test_verdicts);

    int status = g_test_run();

    g_unlink("ours");
    g_unlink("other");
    g_rmdir(dir);
    return status;
}
