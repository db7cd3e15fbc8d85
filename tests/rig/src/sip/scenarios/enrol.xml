<?xml version="1.0" encoding="UTF-8"?>
<scenario name="Register and affiliate">
  <send retrans="5000"><![CDATA[
    REGISTER sip:test SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:[user]@test>;tag=[pid]
    To: <sip:[user]@test>
    Call-ID: [call_id]
    CSeq: 1 REGISTER
    Contact: <sip:[user]@[local_ip]:[local_port]>;+g.3gpp.mcptt
    Expires: 600
    Content-Length: 0
  ]]></send>
  <recv response="200"/>

  <send retrans="5000"><![CDATA[
    PUBLISH sip:mcptt@test SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:[user]@test>;tag=[pid]
    To: <sip:[user]@test>
    Call-ID: [call_id]
    CSeq: 2 PUBLISH
    Event: presence
    Expires: 4294967295
    Content-Type: application/pidf+xml
    Content-Length: [len]

    <presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:m="urn:3gpp:ns:mcpttPresInfo:1.0" entity="sip:[user]@test">
    <tuple id="sipp"><status><m:affiliation group="sip:[group]@test"/></status></tuple>
    </presence>
  ]]></send>
  <recv response="200"/>
</scenario>
