/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <string.h>

#include "virt/rule.h"

#define MEMORY       "<memory unit='GiB'>8</memory>"
#define MEMFD        "<memoryBacking><source type='memfd'/></memoryBacking>"
#define NAMESPACE    "xmlns:v='urn:vmtier:policy:1'"
#define TAG(VALUES)  "<metadata><v:policy " NAMESPACE " " VALUES "/></metadata>"
#define DEVICE(XML)  MEMFD "<devices>" XML "</devices>"
#define BACKING(XML) "<memoryBacking><source type='memfd'/>" XML "</memoryBacking>"
#define CELL(ACCESS) "<cpu><numa><cell memory='1024' " ACCESS "/></numa></cpu>"

static VirtDomain *parse_text(const char *text, GError **error)
{
    g_autoptr(GBytes) bytes = g_bytes_new(text, strlen(text));

    return virt_domain_parse(bytes, "vm.xml", error);
}

/* The body starts on line 2. */
static VirtDomain *parse_body(const char *body)
{
    g_autofree char *text =
        g_strdup_printf("<domain type='kvm'><name>db-1</name>" MEMORY "\n%s</domain>", body);
    g_autoptr(GError) error = NULL;
    VirtDomain *domain = parse_text(text, &error);

    g_assert_no_error(error);
    return domain;
}

static void assert_matches(const char *text, const char *pattern)
{
    if (!text || !g_pattern_match_simple(pattern, text))
        g_assert_cmpstr(text, ==, pattern);
}

static void test_reads_a_tag_however_spelled(void)
{
    static const char *const bodies[] = {
        TAG("class='lc' min='1GiB' max='6GiB' shares='2000'"),
        TAG("class=' Latency-Critical ' min='12.5%' max='6 g' shares=' 2000'"),
        TAG("v:class='LC' v:min='1024M' max='75%' shares='2000' xml:lang='en'"),
        "<metadata><x:policy xmlns:x='urn:other' class='be'/><policy xmlns='urn:vmtier:policy:1' "
        "class='lc' min='1G' max='6G' shares='2000'> <!-- why --> </policy></metadata>",
    };

    for (size_t i = 0; i < G_N_ELEMENTS(bodies); i++) {
        g_autoptr(VirtDomain) domain = parse_body(bodies[i]);
        VmBounds bounds;

        g_assert_cmpstr(domain->tag_error, ==, NULL);
        g_assert_cmpint(domain->tag.vm_class, ==, VM_CLASS_LC);
        g_assert_cmpuint(domain->tag.shares, ==, 2000);
        g_assert_true(vm_tag_resolve(&domain->tag, domain->ram_bytes, &bounds, NULL));
        g_assert_cmpuint(bounds.min_bytes, ==, GIB);
        g_assert_cmpuint(bounds.max_bytes, ==, 6 * GIB);
    }
}

static void test_bad_tag_names_line_and_fix(void)
{
    static const char *const cases[][2] = {
        {TAG("class='gold'"), "2: class: 'gold' is not a class; use lc*"},
        {"\n\n" TAG("min='1G'"), "4: the class is missing*"},
        {TAG("class='lc' min='1,5G'"), "2: min: *comma*"},
        {TAG("class='lc' max='0'"), "2: max: *write none*"},
        {TAG("class='lc' shares='0'"), "2: shares: *1 to 1000000*"},
        {TAG("class='lc' min='2G' max='1G'"), "2: min (2GiB) is above max (1GiB)*"},
        {TAG("class='lc' min='50%' max='1G'"), "2: min (50%) is above max (1GiB)*"},
        {TAG("class='lc' mim='1G'"), "2: *did you mean 'min'?"},
        {TAG("Class='lc'"), "2: *did you mean 'class'?"},
        {"<metadata><vmtier:policy class='lc'/></metadata>", "2: *xmlns:vmtier=*"},
        {"<metadata><policy class='lc'/></metadata>", "2: *xmlns:vmtier=*"},
        {"<metadata><v:policy xmlns:v='urn:vmtier:policy:2'/></metadata>", "2: *namespace*"},
        {"<v:policy " NAMESPACE " class='lc'/>", "2: *move it into <metadata>"},
        {"<metadata><v:policy " NAMESPACE ">lc</v:policy></metadata>", "2: *as attributes*"},
        {TAG("class='lc'") "\n" TAG("class='be'"), "3: there is a tag on line 2 already*"},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(VirtDomain) domain = parse_body(cases[i][0]);
        g_autofree char *pattern = g_strconcat("vm.xml:", cases[i][1], NULL);

        g_assert_true(domain->tagged);
        g_assert_cmpint(domain->tag.vm_class, ==, VM_CLASS_OFF);
        assert_matches(domain->tag_error, pattern);
    }
}

static void test_updates_only_what_is_given(void)
{
    VmTag tag;

    g_assert_true(vm_tag_parse(&(VmTagText){"lc", "10%", "1.5G", "7", NULL}, &tag, NULL));
    g_assert_false(vm_tag_update(&tag, &(VmTagText){"off", NULL, NULL, "x", NULL}, NULL));
    g_autofree char *kept = vm_tag_to_xml(&tag);
    g_assert_cmpstr(kept, ==, "<policy class=\"lc\" min=\"10%\" max=\"1536MiB\" shares=\"7\"/>");
    g_assert_true(vm_tag_update(&tag, &(VmTagText){"be", "", "none", "1000", NULL}, NULL));
    g_autofree char *changed = vm_tag_to_xml(&tag);
    g_assert_cmpstr(changed, ==, "<policy class=\"be\" min=\"10%\"/>");
}

static void test_finds_blockers(void)
{
    static const struct {
        const char *body;
        Blocker blocker; /* BLOCKER_COUNT for none */
    } cases[] = {
        {MEMFD, BLOCKER_COUNT},
        {"", BLOCKER_PRIVATE_MEMORY},
        {"<memoryBacking><access mode='shared'/></memoryBacking>", BLOCKER_PRIVATE_MEMORY},
        {BACKING("<access mode='private'/>"), BLOCKER_PRIVATE_MEMORY},
        {BACKING("<access mode='private'/>") CELL(""), BLOCKER_PRIVATE_MEMORY},
        {BACKING("<access mode='private'/>") CELL("memAccess='shared'"), BLOCKER_COUNT},
        {MEMFD CELL("memAccess='private'"), BLOCKER_PRIVATE_MEMORY},
        {DEVICE("<memory model='dimm' access='private'/>"), BLOCKER_PRIVATE_MEMORY},
        {BACKING("<hugepages/>"), BLOCKER_HUGEPAGES},
        {DEVICE("<memory><source><pagesize>2048</pagesize></source></memory>"), BLOCKER_HUGEPAGES},
        {DEVICE("<memory><source><pagesize unit='KiB'>4</pagesize></source></memory>"),
         BLOCKER_COUNT},
        {BACKING("<locked/>"), BLOCKER_LOCKED},
        {DEVICE("<interface type='vhostuser'/>"), BLOCKER_VHOST_USER},
        {DEVICE("<disk type='vhostuser'/>"), BLOCKER_VHOST_USER},
        {DEVICE("<filesystem><driver type='virtiofs'/></filesystem>"), BLOCKER_VHOST_USER},
        {DEVICE("<filesystem accessmode='passthrough'/>"), BLOCKER_COUNT},
        {DEVICE("<interface type='bridge'><driver name='vhost'/></interface>"), BLOCKER_COUNT},
        {DEVICE("<hostdev type='pci'/>"), BLOCKER_PASSTHROUGH},
        {DEVICE("<hostdev type='mdev'/>"), BLOCKER_PASSTHROUGH},
        {DEVICE("<hostdev type='usb'/><hostdev type='scsi'/>"), BLOCKER_COUNT},
        {DEVICE("<interface type='vdpa'/>"), BLOCKER_PASSTHROUGH},
        {DEVICE("<disk type='nvme'/>"), BLOCKER_PASSTHROUGH},
        {MEMFD "<q:commandline xmlns:q='q'><q:arg value='vfio-pci,host=1'/></q:commandline>",
         BLOCKER_PASSTHROUGH},
        {MEMFD "<cpu><feature policy='require' name='vmx'/></cpu>", BLOCKER_NESTED},
        {MEMFD "<cpu><feature name='svm'/></cpu>", BLOCKER_NESTED},
        {MEMFD "<cpu><feature policy='disable' name='vmx'/></cpu>", BLOCKER_COUNT},
        {MEMFD "<launchSecurity type='sev'/>", BLOCKER_ENCRYPTED},
        {MEMFD "<!-- <launchSecurity/> --><metadata><hugepages/></metadata>", BLOCKER_COUNT},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(VirtDomain) domain = parse_body(cases[i].body);

        g_test_message("%s", cases[i].body);
        g_assert_cmphex(domain->blockers, ==, (1U << cases[i].blocker) % (1U << BLOCKER_COUNT));
    }
}

static void test_reads_memory_as_libvirt_does(void)
{
    static const struct {
        const char *xml;
        uint64_t bytes;
    } cases[] = {
        {"<memory> 2048 </memory><currentMemory>1024</currentMemory>", 2 * MIB},
        {"<memory unit='MB'>1</memory>", 977 * KIB},
        {"<cpu><numa><cell memory='1' unit='G'/><cell memory='1024'/></numa></cpu>"
         "<devices><memory><target><size unit='M'>2</size></target></memory></devices>",
         GIB + 3 * MIB},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autofree char *text =
            g_strconcat("<domain><name>a</name>", cases[i].xml, "</domain>", NULL);
        g_autoptr(VirtDomain) domain = parse_text(text, NULL);

        g_assert_cmpuint(domain->ram_bytes, ==, cases[i].bytes);
        g_assert_false(domain->tagged);
    }
}

static char *repeat(const char *start, const char *before, const char *after)
{
    GString *text = g_string_new(start);

    for (int i = 0; i < 5000; i++)
        g_string_append_printf(text, "%s%d%s", before, i, after);
    return g_string_free(text, FALSE);
}

static void test_refuses_bad_files(void)
{
    g_autofree char *deep = repeat("<domain>", "<a", ">");
    g_autofree char *crowded = repeat("\n<domain", " a", "=''");
    const char *const cases[][2] = {
        {"", "1: this is not XML*"},
        {"name: db", "1: this is not XML*"},
        {"<network/>", "1: the root element 'network'*"},
        {"<domain>\n<name>a</nam>\n</domain>", "2: malformed XML: *mismatch*"},
        {"<domain type=kvm/>", "1: *plain quotes*"},
        {"<domain>\n<name>caf\xe9</name></domain>", "2: *save the file as UTF-8"},
        {"<domain>" MEMORY "</domain>", "1: the domain has no name*"},
        {"<domain><name>a</name></domain>", "1: the domain has no memory*"},
        {"<domain><name>a</name>\n<memory>1.5</memory></domain>", "2: '1.5' is not an amount*"},
        {"<domain><name>a</name>\n<memory unit='E'>16</memory></domain>", "2: *not an amount*"},
        {"<domain><name>a</name>\n<memory unit='x'>1</memory></domain>", "2: 'x' is not a unit*"},
        {"<!DOCTYPE d [<!ENTITY e 'a'>]><domain><name>&e;</name>" MEMORY "</domain>",
         "1: a DOCTYPE is refused*"},
        {"<!DOCTYPE d SYSTEM 'other.dtd'><domain/>", "1: a DOCTYPE is refused*"},
        {deep, "1: *limit of 256 deep"},
        {crowded, "2: *limit of 1024 attributes"},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autofree char *pattern = g_strconcat("vm.xml:", cases[i][1], NULL);
        g_autoptr(GError) error = NULL;

        g_assert_null(parse_text(cases[i][0], &error));
        assert_matches(error->message, pattern);
    }
}

static void test_reads_any_encoding(void)
{
    /* As declared, and as saved. */
    static const char *const cases[][2] = {{"UTF-16", "UTF-16"},
                                           {"UTF-8", "UTF-16BE"},
                                           {"UTF-16", "UTF-8"},
                                           {"ISO-8859-1", "ISO-8859-1"}};

    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autofree char *text = g_strdup_printf(
            "<?xml version='1.0' encoding='%s'?>\r\n<domain><name>café</name>" MEMORY "</domain>",
            cases[i][0]);
        size_t size;
        char *data = g_convert(text, -1, cases[i][1], "UTF-8", NULL, &size, NULL);
        g_autoptr(GBytes) bytes = g_bytes_new_take(data, size);
        g_autoptr(GError) error = NULL;
        g_autoptr(VirtDomain) domain = virt_domain_parse(bytes, "vm.xml", &error);

        g_assert_no_error(error);
        g_assert_cmpstr(domain->name, ==, "café");
    }
}

static void test_first_matching_rule_yields_to_a_tag(void)
{
    static const VirtPatterns patterns[] = {
        {"web-*", NULL, NULL}, {"db-?", "m1.*", NULL}, {NULL, NULL, "/batch"}, {"*", NULL, NULL}};
    static const struct {
        const char *body;
        unsigned shares;
    } cases[] = {
        {"<metadata><n:instance xmlns:n='http://openstack.org/xmlns/libvirt/nova/1.1'>"
         "<n:flavor name='m1.tiny'/></n:instance></metadata>",
         2},
        {"<resource><partition>/batch</partition></resource>", 3},
        {"<resource><partition>/batch/night</partition></resource>", 3},
        {"<resource><partition>/batchelor</partition></resource>", 4},
        {TAG("class='off' shares='9'"), 9},
    };
    g_autoptr(GPtrArray) rules = g_ptr_array_new_with_free_func(virt_rule_free);

    for (unsigned i = 0; i < G_N_ELEMENTS(patterns); i++)
        g_ptr_array_add(rules, virt_rule_new("rules", &patterns[i], &(VmTag){.shares = i + 1}));
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(VirtDomain) domain = parse_body(cases[i].body);

        virt_rules_apply(rules, domain);
        g_assert_true(domain->tagged);
        g_assert_cmpuint(domain->tag.shares, ==, cases[i].shares);
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/tag/reads-a-tag-however-spelled", test_reads_a_tag_however_spelled);
    g_test_add_func("/tag/bad-tag-names-line-and-fix", test_bad_tag_names_line_and_fix);
    g_test_add_func("/tag/updates-only-what-is-given", test_updates_only_what_is_given);
    g_test_add_func("/domain/finds-blockers", test_finds_blockers);
    g_test_add_func("/domain/reads-memory-as-libvirt-does", test_reads_memory_as_libvirt_does);
    g_test_add_func("/domain/refuses-bad-files", test_refuses_bad_files);
    g_test_add_func("/domain/reads-any-encoding", test_reads_any_encoding);
    g_test_add_func("/rule/first-match-yields-to-a-tag", test_first_matching_rule_yields_to_a_tag);
    return g_test_run();
}
