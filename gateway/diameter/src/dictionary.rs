//! The numbers that the base protocol, MB2-C and Rx use.
#![expect(missing_docs, reason = "each constant has the name that its specification gives it")]

pub mod vendor {
    pub const TGPP: u32 = 10415;
    pub const ETSI: u32 = 13019;
}

pub mod application {
    pub const RX: u32 = 16_777_236;
    pub const MB2C: u32 = 16_777_335;
    pub const RELAY: u32 = u32::MAX;
}

pub mod command {
    pub const CAPABILITIES_EXCHANGE: u32 = 257;
    pub const RE_AUTH: u32 = 258;
    pub const AA: u32 = 265;
    pub const ABORT_SESSION: u32 = 274;
    pub const SESSION_TERMINATION: u32 = 275;
    pub const DEVICE_WATCHDOG: u32 = 280;
    pub const DISCONNECT_PEER: u32 = 282;
    pub const GCS_ACTION: u32 = 8_388_662;
    pub const GCS_NOTIFICATION: u32 = 8_388_663;
}

pub mod result {
    use std::ops::Range;

    pub const SUCCESSES: Range<u32> = 2000..3000;
    pub const PROTOCOL_ERRORS: Range<u32> = 3000..4000;

    pub const SUCCESS: u32 = 2001;
    pub const COMMAND_UNSUPPORTED: u32 = 3001;
    pub const APPLICATION_UNSUPPORTED: u32 = 3007;
    pub const UNKNOWN_SESSION_ID: u32 = 5002;
    pub const INVALID_AVP_VALUE: u32 = 5004;
    pub const MISSING_AVP: u32 = 5005;
    pub const NO_COMMON_APPLICATION: u32 = 5010;
    pub const UNABLE_TO_COMPLY: u32 = 5012;
    pub const INVALID_AVP_LENGTH: u32 = 5014;
}

pub mod avp {
    use super::vendor;
    use crate::Code;

    const fn ietf(number: u32) -> Code {
        Code { number, vendor: 0, mandatory: true }
    }

    const fn tgpp(number: u32) -> Code {
        Code { vendor: vendor::TGPP, ..ietf(number) }
    }

    const fn optional(code: Code) -> Code {
        Code { mandatory: false, ..code }
    }

    // RFC 6733, and RFC 7155 and RFC 8506 for the user's address and name.
    pub const FRAMED_IP_ADDRESS: Code = ietf(8);
    pub const FRAMED_IPV6_PREFIX: Code = ietf(97);
    pub const HOST_IP_ADDRESS: Code = ietf(257);
    pub const AUTH_APPLICATION_ID: Code = ietf(258);
    pub const VENDOR_SPECIFIC_APPLICATION_ID: Code = ietf(260);
    pub const SESSION_ID: Code = ietf(263);
    pub const ORIGIN_HOST: Code = ietf(264);
    pub const SUPPORTED_VENDOR_ID: Code = ietf(265);
    pub const VENDOR_ID: Code = ietf(266);
    pub const RESULT_CODE: Code = ietf(268);
    pub const PRODUCT_NAME: Code = optional(ietf(269));
    pub const DISCONNECT_CAUSE: Code = ietf(273);
    pub const AUTH_SESSION_STATE: Code = ietf(277);
    pub const ORIGIN_STATE_ID: Code = ietf(278);
    pub const ERROR_MESSAGE: Code = optional(ietf(281));
    pub const DESTINATION_REALM: Code = ietf(283);
    pub const PROXY_INFO: Code = ietf(284);
    pub const DESTINATION_HOST: Code = ietf(293);
    pub const TERMINATION_CAUSE: Code = ietf(295);
    pub const ORIGIN_REALM: Code = ietf(296);
    pub const EXPERIMENTAL_RESULT: Code = ietf(297);
    pub const EXPERIMENTAL_RESULT_CODE: Code = ietf(298);
    pub const SUBSCRIPTION_ID: Code = ietf(443);
    pub const SUBSCRIPTION_ID_DATA: Code = ietf(444);
    pub const SUBSCRIPTION_ID_TYPE: Code = ietf(450);

    // TS 29.229. Without the M bit, a server that lacks a feature still serves the request.
    pub const SUPPORTED_FEATURES: Code = optional(tgpp(628));
    pub const FEATURE_LIST_ID: Code = optional(tgpp(629));
    pub const FEATURE_LIST: Code = optional(tgpp(630));

    // TS 29.214.
    pub const RESERVATION_PRIORITY: Code = optional(Code { vendor: vendor::ETSI, ..ietf(458) });
    pub const ABORT_CAUSE: Code = tgpp(500);
    pub const AF_APPLICATION_IDENTIFIER: Code = tgpp(504);
    pub const FLOW_DESCRIPTION: Code = tgpp(507);
    pub const FLOW_NUMBER: Code = tgpp(509);
    pub const FLOW_STATUS: Code = tgpp(511);
    pub const FLOW_USAGE: Code = tgpp(512);
    pub const SPECIFIC_ACTION: Code = tgpp(513);
    pub const MAX_REQUESTED_BANDWIDTH_DL: Code = tgpp(515);
    pub const MAX_REQUESTED_BANDWIDTH_UL: Code = tgpp(516);
    pub const MEDIA_COMPONENT_DESCRIPTION: Code = tgpp(517);
    pub const MEDIA_COMPONENT_NUMBER: Code = tgpp(518);
    pub const MEDIA_SUB_COMPONENT: Code = tgpp(519);
    pub const MEDIA_TYPE: Code = tgpp(520);
    pub const RR_BANDWIDTH: Code = tgpp(521);
    pub const RS_BANDWIDTH: Code = tgpp(522);
    pub const RX_REQUEST_TYPE: Code = optional(tgpp(533));
    pub const MCPTT_IDENTIFIER: Code = optional(tgpp(547));

    // TS 29.061 and TS 29.212.
    pub const TMGI: Code = tgpp(900);
    pub const MBMS_STARTSTOP_INDICATION: Code = tgpp(902);
    pub const MBMS_SERVICE_AREA: Code = tgpp(903);
    pub const MBMS_SESSION_DURATION: Code = tgpp(904);
    pub const MBMS_FLOW_IDENTIFIER: Code = tgpp(920);
    pub const RESTART_COUNTER: Code = optional(tgpp(932));
    pub const QOS_INFORMATION: Code = tgpp(1016);
    pub const GUARANTEED_BITRATE_DL: Code = tgpp(1025);
    pub const QOS_CLASS_IDENTIFIER: Code = tgpp(1028);
    pub const ALLOCATION_RETENTION_PRIORITY: Code = optional(tgpp(1034));
    pub const PRIORITY_LEVEL: Code = optional(tgpp(1046));
    pub const PRE_EMPTION_CAPABILITY: Code = optional(tgpp(1047));
    pub const PRE_EMPTION_VULNERABILITY: Code = optional(tgpp(1048));

    // TS 29.468.
    pub const BMSC_ADDRESS: Code = tgpp(3500);
    pub const BMSC_PORT: Code = tgpp(3501);
    pub const MBMS_BEARER_EVENT: Code = tgpp(3502);
    pub const MBMS_BEARER_EVENT_NOTIFICATION: Code = tgpp(3503);
    pub const MBMS_BEARER_REQUEST: Code = tgpp(3504);
    pub const MBMS_BEARER_RESPONSE: Code = tgpp(3505);
    pub const MBMS_BEARER_RESULT: Code = tgpp(3506);
    pub const TMGI_ALLOCATION_REQUEST: Code = tgpp(3509);
    pub const TMGI_ALLOCATION_RESPONSE: Code = tgpp(3510);
    pub const TMGI_ALLOCATION_RESULT: Code = tgpp(3511);
    pub const TMGI_DEALLOCATION_REQUEST: Code = tgpp(3512);
    pub const TMGI_DEALLOCATION_RESPONSE: Code = tgpp(3513);
    pub const TMGI_DEALLOCATION_RESULT: Code = tgpp(3514);
    pub const TMGI_EXPIRY: Code = tgpp(3515);
    pub const TMGI_NUMBER: Code = tgpp(3516);
}
