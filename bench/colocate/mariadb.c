/* SPDX-License-Identifier: GPL-2.0-or-later */
#include <err.h>
#include <mysql.h>
#include <stdio.h>
#include <string.h>

#include "server.h"

static void query(MYSQL *link, const char *text)
{
    if (mysql_query(link, text) != 0)
        errx(1, "MariaDB: %s", mysql_error(link));
}

static void *mariadb_open(uint16_t port)
{
    MYSQL *link = mysql_init(NULL);

    if (!mysql_real_connect(link, SERVER_HOST, "root", "", "ycsb", port, NULL, 0))
        errx(1, "cannot connect to MariaDB: %s", mysql_error(link));
    query(link, "CREATE TABLE IF NOT EXISTS posts (id INT PRIMARY KEY, post VARBINARY(1000))");
    return link;
}

static void mariadb_put(void *link, uint32_t key, const char *value)
{
    char escaped[2 * VALUE_BYTES + 1];
    char text[sizeof escaped + 100];

    mysql_real_escape_string(link, escaped, value, VALUE_BYTES);
    snprintf(text, sizeof text,
             "INSERT INTO posts VALUES (%u, '%s') ON DUPLICATE KEY UPDATE post = VALUE(post)", key,
             escaped);
    query(link, text);
}

static bool mariadb_get(void *link, uint32_t key, char *value)
{
    char text[100];

    snprintf(text, sizeof text, "SELECT post FROM posts WHERE id = %u", key);
    query(link, text);

    MYSQL_RES *rows = mysql_store_result(link);
    MYSQL_ROW row = rows ? mysql_fetch_row(rows) : NULL;
    bool found = row && mysql_fetch_lengths(rows)[0] == VALUE_BYTES;

    if (found)
        memcpy(value, row[0], VALUE_BYTES);
    mysql_free_result(rows);
    return found;
}

const Server mariadb_server = {"mariadb", mariadb_open, mariadb_put, mariadb_get};
