/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The files and programs through which `vmtier setup` reads and changes the host. */
#include <glob.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "setup.h"
#include "util/error.h"

char *setup_read(const char *path)
{
    char *text = NULL;

    return g_file_get_contents(path, &text, NULL, NULL) ? g_strstrip(text) : g_strdup("");
}

bool setup_write(const char *path, const char *text, GError **error)
{
    g_autofree char *target = realpath(path, NULL);
    g_autofree char *dir = g_path_get_dirname(path);
    struct stat old = {.st_mode = 0644};

    if (!text)
        return unlink(path) == 0 || errno == ENOENT || fail_errno(error, "cannot remove %s", path);
    if (g_mkdir_with_parents(dir, 0755) < 0)
        return fail_errno(error, "cannot make %s", dir);
    stat(path, &old);
    return g_file_set_contents_full(target ? target : path, text, -1,
                                    G_FILE_SET_CONTENTS_CONSISTENT | G_FILE_SET_CONTENTS_DURABLE,
                                    (int)(old.st_mode & 0777), error) &&
           (chmod(path, old.st_mode & 0777) == 0 || fail_errno(error, "cannot chmod %s", path));
}

bool setup_run(GError **error, ...)
{
    g_autoptr(GPtrArray) words = g_ptr_array_new();
    /* An ordinary user's PATH lacks these programs, and root's may hold anything. */
    char *environment[] = {"PATH=/usr/sbin:/sbin:/usr/bin:/bin", "LC_ALL=C", NULL};
    g_autofree char *said = NULL;
    va_list arguments;
    int status;

    va_start(arguments, error);
    for (char *word; (word = va_arg(arguments, char *));)
        g_ptr_array_add(words, word);
    va_end(arguments);
    g_ptr_array_add(words, NULL);
    if (!g_spawn_sync(NULL, (char **)words->pdata, environment,
                      G_SPAWN_SEARCH_PATH_FROM_ENVP | G_SPAWN_STDOUT_TO_DEV_NULL, NULL, NULL, NULL,
                      &said, &status, error))
        return false;
    return status == 0 || fail(error, VMTIER_ERROR_FAILED, "%s", g_strstrip(said));
}

char *setup_find_line(const char *const *globs, const char *ours, const char *pattern)
{
    char *found = NULL;

    for (; *globs && !found; globs++) {
        glob_t files = {0};

        glob(*globs, 0, NULL, &files);
        for (size_t i = 0; i < files.gl_pathc && !found; i++) {
            g_autofree char *text = setup_read(files.gl_pathv[i]);

            if (g_strcmp0(files.gl_pathv[i], ours) != 0 &&
                g_regex_match_simple(pattern, text, G_REGEX_RAW | G_REGEX_MULTILINE, 0))
                found = g_strdup(files.gl_pathv[i]);
        }
        globfree(&files);
    }
    return found;
}
