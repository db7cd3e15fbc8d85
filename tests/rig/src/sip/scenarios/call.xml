<?xml version="1.0" encoding="UTF-8"?>
<scenario name="Call, and stay until cued or hung up on">
  <send retrans="5000"><![CDATA[
    INVITE sip:mcptt@test SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:[user]@test>;tag=[pid]
    To: <sip:mcptt@test>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Contact: <sip:[user]@[local_ip]:[local_port]>;+g.3gpp.mcptt
    Accept-Contact: *;+g.3gpp.mcptt;require;explicit
    P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
    Supported: timer
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
    <session-type>[kind]</session-type>
    <mcptt-request-uri type="Normal"><mcpttURI>sip:[target]@test</mcpttURI></mcptt-request-uri>
    <emergency-ind type="Normal"><mcpttBoolean>[emergency]</mcpttBoolean></emergency-ind>
    </mcptt-Params></mcpttinfo>
    --part
    Content-Type: application/sdp

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [voice_port] RTP/AVP 96
    i=speech
    a=rtpmap:96 AMR-WB/16000
    m=application [floor_port] udp MCPTT
    a=fmtp:MCPTT mc_queueing
    --part--
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="180" optional="true"/>
  <recv response="200" rrs="true">
    <action>
      <ereg regexp=".*" search_in="msg" assign_to="answer"/>
      <ereg regexp=".*" search_in="hdr" header="To:" assign_to="remote"/>
    </action>
  </recv>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    [routes]
    From: <sip:[user]@test>;tag=[pid]
    To:[$remote]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Content-Length: 0
  ]]><action><log message="[$answer]END OF MESSAGE"/></action></send>

  <recv request="BYE" optional="true" next="released"/>
  <recv request="OPTIONS"/>
  <send retrans="5000"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    [routes]
    From: <sip:[user]@test>;tag=[pid]
    To:[$remote]
    Call-ID: [call_id]
    CSeq: 2 BYE
    Content-Length: 0
  ]]></send>
  <recv response="200" next="end"/>

  <label id="released"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <label id="end"/>
  <nop/>
</scenario>
