#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include <rte_eal.h>
#include <rte_errno.h>

struct rte_mbuf;
struct rte_mempool;

int rte_eth_dev_stop(uint16_t port);
int rte_eth_dev_close(uint16_t port);
uint16_t rte_eth_dev_count_avail(void);
int rte_eth_promiscuous_get(uint16_t port);
int rte_eth_allmulticast_get(uint16_t port);

/** This thread's latest DPDK error. */
int shim_errno(void);

/** A pool of `count` buffers for frames of up to `frame_len` bytes, or null. */
struct rte_mempool *shim_pool(unsigned count, uint16_t frame_len);

/** Starts a port with one queue each way. Returns a negative errno, or whether it can chain. */
int shim_start(uint16_t port, struct rte_mempool *pool, uint16_t mtu);

/** The same, and with `may_chain` false the port will not. */
int shim_start_port(uint16_t port, struct rte_mempool *pool, uint16_t mtu, bool may_chain);

/** Lets drivers set timers, as ENA's does for its watchdog. */
void shim_start_timers(void);

/** Runs this thread's timers that are due. */
void shim_run_timers(void);

/** Writes a port's name, if `len` bytes are enough for any. */
bool shim_name(uint16_t port, char *name, size_t len);

/** Writes a port's six bytes of address, unless it is a virtual device. */
bool shim_mac(uint16_t port, uint8_t *mac);

/** Whether the driver has asked for a reset since this was last called. */
bool shim_wants_reset(uint16_t port);

/** Leaves a port ready to be started anew. Returns 0 or a negative errno. */
int shim_reset(uint16_t port);

bool shim_link_is_up(uint16_t port);

/** The frames that the port has dropped because they were not read in time. */
uint64_t shim_missed(uint16_t port);

/** Receives up to `most` frames, and says where each one's bytes are. */
uint16_t shim_receive(uint16_t port, struct rte_mbuf **frames, uint8_t **bytes, uint16_t *lens,
                      uint16_t most);

/** Returns how many of the frames the port took; those are no longer the caller's. */
uint16_t shim_send(uint16_t port, struct rte_mbuf **frames, uint16_t count);

/** Allocates all of `count` frames of `len` bytes, or none. */
bool shim_allocate(struct rte_mempool *pool, struct rte_mbuf **frames, uint8_t **bytes,
                   uint16_t count, uint16_t len);

/** Chains the one buffer `tail` to each frame. The caller's own reference to it stays. */
void shim_share(struct rte_mbuf **frames, uint16_t count, struct rte_mbuf *tail);

void shim_free(struct rte_mbuf **frames, uint16_t count);
