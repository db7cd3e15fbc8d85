#include "shim.h"

#include <rte_ethdev.h>
#include <rte_mbuf.h>

#define RING_SIZE 2048
#define POOL_CACHE 256

int shim_errno(void)
{
    return rte_errno;
}

struct rte_mempool *shim_pool(unsigned count, uint16_t frame_len)
{
    return rte_pktmbuf_pool_create("floorcast", count, POOL_CACHE, 0,
                                   RTE_PKTMBUF_HEADROOM + frame_len, SOCKET_ID_ANY);
}

int shim_start(uint16_t port, struct rte_mempool *pool, uint16_t mtu)
{
    struct rte_eth_dev_info info;
    struct rte_eth_conf conf = {.rxmode.mtu = mtu};
    uint16_t rx = RING_SIZE, tx = RING_SIZE;
    int error = rte_eth_dev_info_get(port, &info);

    if (error)
        return error;
    conf.txmode.offloads = info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MULTI_SEGS;
    if ((error = rte_eth_dev_configure(port, 1, 1, &conf)) ||
        (error = rte_eth_dev_adjust_nb_rx_tx_desc(port, &rx, &tx)) ||
        (error = rte_eth_rx_queue_setup(port, 0, rx, SOCKET_ID_ANY, NULL, pool)) ||
        (error = rte_eth_tx_queue_setup(port, 0, tx, SOCKET_ID_ANY, NULL)) ||
        (error = rte_eth_dev_start(port)))
        return error;
    /* The MAC address is the stand-in interface's. Virtual devices have no filter to open. */
    rte_eth_promiscuous_enable(port);
    rte_eth_allmulticast_enable(port);
    return conf.txmode.offloads != 0;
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
        bytes[i] = rte_pktmbuf_mtod(frames[i], uint8_t *);
        lens[i] = frames[i]->data_len;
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
