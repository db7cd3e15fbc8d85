#include "shim.h"

#include <stdatomic.h>
#include <string.h>

#include <rte_bus.h>
#include <rte_ethdev.h>
#include <rte_mbuf.h>
#include <rte_timer.h>

#define RING_SIZE 2048
#define POOL_CACHE 256

static atomic_bool wants_reset[RTE_MAX_ETHPORTS];

int shim_errno(void)
{
    return rte_errno;
}

struct rte_mempool *shim_pool(unsigned count, uint16_t frame_len)
{
    return rte_pktmbuf_pool_create("floorcast", count, POOL_CACHE, 0,
                                   RTE_PKTMBUF_HEADROOM + frame_len, SOCKET_ID_ANY);
}

void shim_start_timers(void)
{
    /* This fails only if a driver has done it already. */
    rte_timer_subsystem_init();
}

void shim_run_timers(void)
{
    rte_timer_manage();
}

bool shim_name(uint16_t port, char *name, size_t len)
{
    return len >= RTE_ETH_NAME_MAX_LEN && rte_eth_dev_get_name_by_port(port, name) == 0;
}

/* Runs on DPDK's interrupt thread, where the reset itself must not be done. */
static int note_reset(uint16_t port, enum rte_eth_event_type event __rte_unused,
                      void *argument __rte_unused, void *result __rte_unused)
{
    atomic_store(&wants_reset[port], true);
    return 0;
}

bool shim_wants_reset(uint16_t port)
{
    return port < RTE_MAX_ETHPORTS && atomic_exchange(&wants_reset[port], false);
}

int shim_reset(uint16_t port)
{
    int error = rte_eth_dev_reset(port);

    return error == -ENOTSUP ? rte_eth_dev_stop(port) : error;
}

int shim_start(uint16_t port, struct rte_mempool *pool, uint16_t mtu)
{
    return shim_start_port(port, pool, mtu, true);
}

int shim_start_port(uint16_t port, struct rte_mempool *pool, uint16_t mtu, bool may_chain)
{
    struct rte_eth_dev_info info;
    struct rte_eth_conf conf = {.rxmode.mtu = mtu};
    uint16_t rx = RING_SIZE, tx = RING_SIZE;
    int error = rte_eth_dev_info_get(port, &info);

    if (error)
        return error;
    /* Asking for it takes Intel's drivers off their vector transmit paths. */
    if (may_chain)
        conf.txmode.offloads = info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MULTI_SEGS;
    if ((error = rte_eth_dev_callback_register(port, RTE_ETH_EVENT_INTR_RESET, note_reset, NULL)) ||
        (error = rte_eth_dev_configure(port, 1, 1, &conf)) ||
        (error = rte_eth_dev_adjust_nb_rx_tx_desc(port, &rx, &tx)) ||
        (error = rte_eth_rx_queue_setup(port, 0, rx, SOCKET_ID_ANY, NULL, pool)) ||
        (error = rte_eth_tx_queue_setup(port, 0, tx, SOCKET_ID_ANY, NULL)) ||
        (error = rte_eth_dev_start(port)))
        return error;
    /* Either may be refused. A real port's stand-in has the port's own address, so it then misses
       only what is for a VLAN device with another, or multicast that the port filters. */
    rte_eth_promiscuous_enable(port);
    rte_eth_allmulticast_enable(port);
    return conf.txmode.offloads != 0;
}

bool shim_mac(uint16_t port, uint8_t *mac)
{
    struct rte_eth_dev_info info;
    struct rte_ether_addr address;

    if (rte_eth_dev_info_get(port, &info) != 0 || rte_eth_macaddr_get(port, &address) != 0 ||
        strcmp(rte_bus_name(rte_dev_bus(info.device)), "vdev") == 0)
        return false;
    memcpy(mac, address.addr_bytes, RTE_ETHER_ADDR_LEN);
    return true;
}

bool shim_link_is_up(uint16_t port)
{
    struct rte_eth_link link;

    return rte_eth_link_get_nowait(port, &link) != 0 || link.link_status == RTE_ETH_LINK_UP;
}

uint64_t shim_missed(uint16_t port)
{
    struct rte_eth_stats stats;

    return rte_eth_stats_get(port, &stats) == 0 ? stats.imissed : 0;
}

uint16_t shim_receive(uint16_t port, struct rte_mbuf **frames, uint8_t **bytes, uint16_t *lens,
                      uint16_t most)
{
    uint16_t count = rte_eth_rx_burst(port, 0, frames, most);

    for (uint16_t i = 0; i < count; i++) {
        /* A driver may scatter a jumbo frame that would fit one buffer. One that does not fit
           is over the MTU, and is given as empty. */
        bool is_whole = rte_pktmbuf_linearize(frames[i]) == 0;

        bytes[i] = rte_pktmbuf_mtod(frames[i], uint8_t *);
        lens[i] = is_whole ? frames[i]->data_len : 0;
    }
    return count;
}

uint16_t shim_send(uint16_t port, struct rte_mbuf **frames, uint16_t count)
{
    return rte_eth_tx_burst(port, 0, frames, count);
}

bool shim_allocate(struct rte_mempool *pool, struct rte_mbuf **frames, uint8_t **bytes,
                   uint16_t count, uint16_t len)
{
    if (len > rte_pktmbuf_data_room_size(pool) - RTE_PKTMBUF_HEADROOM ||
        rte_pktmbuf_alloc_bulk(pool, frames, count) != 0)
        return false;
    for (uint16_t i = 0; i < count; i++) {
        frames[i]->data_len = len;
        frames[i]->pkt_len = len;
        bytes[i] = rte_pktmbuf_mtod(frames[i], uint8_t *);
    }
    return true;
}

void shim_share(struct rte_mbuf **frames, uint16_t count, struct rte_mbuf *tail)
{
    rte_mbuf_refcnt_update(tail, count);
    for (uint16_t i = 0; i < count; i++) {
        frames[i]->next = tail;
        frames[i]->nb_segs = 2;
        frames[i]->pkt_len += tail->data_len;
    }
}

void shim_free(struct rte_mbuf **frames, uint16_t count)
{
    rte_pktmbuf_free_bulk(frames, count);
}
