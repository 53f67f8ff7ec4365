/* A node with a store and no socket or thread. Include this after p2pcache.c and check.h. */

static void send_nothing(struct room *room, struct address to, const u8 *datagram, size_t n)
{
    (void)room, (void)to, (void)datagram, (void)n;
}

static void start_lone_node(void)
{
    struct text why = {0};
    os_lock_init(&counters.lock);
    os_lock_init(&node.lock);
    os_event_init(&node.chores);
    settings_init();
    settings.values[SETTING_MIN_FREE_DISK].number = 0;
    CHECK(seal_init());
    sha1_hmac_init(&seal.lab, "lab", 3);
    CHECK(catalog_init(&node.catalog, 64, 0) && store_claim("store", &why));
    CHECK(room_init(&node.room, &node.catalog,
                    (struct room_hooks){clock_ms, send_nothing, NULL, NULL},
                    (struct address){0, 7380}, 1));
    node_lock();
    store_measure_locked();
    node_unlock();
}
