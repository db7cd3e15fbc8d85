/* libsrtp2 as a peer: libsrtp_peer KEY_AND_SALT MKI [protect|unprotect PACKET]...
 * All values are hex. It prints a line for each packet: the result, or libsrtp's error number. */

#include <srtp2/srtp.h>
#include <stdio.h>
#include <string.h>

enum { LONGEST = 1500 };

static int from_hex(const char *text, unsigned char *octets, int room) {
    int len = 0;
    while (len < room && sscanf(text + 2 * len, "%2hhx", &octets[len]) == 1)
        len++;
    return len;
}

int main(int argc, char **argv) {
    unsigned char secrets[SRTP_MAX_KEY_LEN] = {0}, mki[16];
    if (argc < 3 || srtp_init())
        return 1;
    from_hex(argv[1], secrets, sizeof secrets);
    srtp_master_key_t key = {secrets, mki, from_hex(argv[2], mki, sizeof mki)}, *keys = &key;

    srtp_policy_t policy = {.keys = &keys, .num_master_keys = 1};
    srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy.rtp);
    srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy.rtcp);
    srtp_t sender, receiver;
    policy.ssrc.type = ssrc_any_outbound;
    if (srtp_create(&sender, &policy))
        return 2;
    policy.ssrc.type = ssrc_any_inbound;
    if (srtp_create(&receiver, &policy))
        return 2;

    for (int at = 3; at + 1 < argc; at += 2) {
        _Alignas(4) unsigned char packet[LONGEST + SRTP_MAX_TRAILER_LEN + 4];
        int len = from_hex(argv[at + 1], packet, LONGEST), has_mki = key.mki_size > 0;
        int status = strcmp(argv[at], "protect") == 0
                         ? srtp_protect_rtcp_mki(sender, packet, &len, has_mki, 0)
                         : srtp_unprotect_rtcp_mki(receiver, packet, &len, has_mki);
        if (status)
            printf("error %d", status);
        for (int octet = 0; !status && octet < len; octet++)
            printf("%02x", packet[octet]);
        putchar('\n');
    }
    return 0;
}
