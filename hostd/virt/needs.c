/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What in a domain's XML needs a part of QEMU that a build can leave out. */
#include "util/text.h"
#include "virt/xml.h"

#define PROTOCOL(NAME) "devices//source[@protocol='" NAME "']"
#define AUDIO(TYPE)    "devices/audio[@type='" TYPE "']"
#define CRYPTO         "libgnutls.so"

static const struct {
    const char *label;
    Listing listing;
    const char *word;
    const char *path; /* XPath from <domain> */
} kinds[] = {
    {"SPICE", LISTING_CHARDEVS, "spicevmc",
     "devices/*[@type='spice' or @type='spicevmc' or @type='spiceport']"},
    {"the clipboard channel", LISTING_CHARDEVS, "qemu-vdagent", "devices/*[@type='qemu-vdagent']"},
    {"QXL video", LISTING_DEVICES, "qxl", "devices/video/model[@type='qxl']"},
    {"3D video", LISTING_DEVICES, "virtio-gpu-gl-pci",
     "devices/video/model[@type='virtio']/acceleration[@accel3d='yes']"},
    {"USB redirection", LISTING_DEVICES, "usb-redir", "devices/redirdev"},
    {"USB passthrough", LISTING_DEVICES, "usb-host", "devices/hostdev[@type='usb']"},
    {"smartcards", LISTING_DEVICES, "ccid-card-passthru", "devices/smartcard"},
    {"9p file systems", LISTING_DEVICES, "virtio-9p-pci",
     "devices/filesystem[not(driver/@type='virtiofs')]"},
    {"a TPM", LISTING_TPM, "emulator", "devices/tpm/backend[not(@type='passthrough')]"},
    {"a TPM", LISTING_TPM, "passthrough", "devices/tpm/backend[@type='passthrough']"},
    {"RBD disks", LISTING_BLOCK, "rbd", PROTOCOL("rbd")},
    {"iSCSI disks", LISTING_BLOCK, "iscsi", PROTOCOL("iscsi")},
    {"Gluster disks", LISTING_BLOCK, "gluster", PROTOCOL("gluster")},
    {"NFS disks", LISTING_BLOCK, "nfs", PROTOCOL("nfs")},
    {"SSH disks", LISTING_BLOCK, "ssh", PROTOCOL("ssh")},
    {"HTTP and FTP disks", LISTING_BLOCK, "https",
     "devices//source[starts-with(@protocol, 'http') or starts-with(@protocol, 'ftp')]"},
    {"SDL windows", LISTING_DISPLAYS, "sdl", "devices/graphics[@type='sdl']"},
    {"EGL", LISTING_DISPLAYS, "egl-headless", "devices/graphics[@type='egl-headless']"},
    {"D-Bus displays", LISTING_DISPLAYS, "dbus", "devices/graphics[@type='dbus']"},
    {"ALSA", LISTING_AUDIO, "alsa", AUDIO("alsa")},
    {"PulseAudio", LISTING_AUDIO, "pa", AUDIO("pulseaudio")},
    {"PipeWire", LISTING_AUDIO, "pipewire", AUDIO("pipewire")},
    {"JACK", LISTING_AUDIO, "jack", AUDIO("jack")},
    {"encrypted disks", LISTING_LIBRARIES, CRYPTO, "devices/disk//encryption"},
    {"VNC passwords", LISTING_LIBRARIES, CRYPTO, "devices/graphics[@type='vnc'][@passwd]"},
    {"TLS", LISTING_LIBRARIES, CRYPTO, "devices//source[@tls='yes']"},
};

/* Longer than any that QEMU has. */
#define MAX_MACHINE_BYTES 64

static void need_clear(void *data)
{
    Need *need = data;

    g_free(need->word);
    g_free(need->label);
}

GArray *xml_needs(xmlNode *root)
{
    GArray *needs = g_array_new(false, false, sizeof(Need));
    g_autofree char *machine = xml_text(root, "os/type/@machine");

    g_array_set_clear_func(needs, need_clear);
    if (machine) {
        g_autofree char *quoted = text_quote(machine);

        g_array_append_vals(needs,
                            &(Need){LISTING_MACHINES, g_strndup(machine, MAX_MACHINE_BYTES),
                                    g_strconcat("the machine type ", quoted, NULL)},
                            1);
    }
    for (size_t i = 0; i < G_N_ELEMENTS(kinds); i++)
        if (xml_first(root, kinds[i].path))
            g_array_append_vals(
                needs, &(Need){kinds[i].listing, g_strdup(kinds[i].word), g_strdup(kinds[i].label)},
                1);
    return needs;
}
