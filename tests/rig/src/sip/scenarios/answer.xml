<?xml version="1.0" encoding="UTF-8"?>
<scenario name="Answer, and stay until cued or hung up on">
  <recv request="INVITE" rrs="true">
    <action>
      <ereg regexp=".*" search_in="msg" assign_to="offer"/>
      <ereg regexp=".*" search_in="hdr" header="From:" assign_to="remote"/>
    </action>
  </recv>
  <send retrans="5000"><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_Record-Route:]
    [last_From:]
    [last_To:];tag=[pid]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:[user]@[local_ip]:[local_port]>;+g.3gpp.mcptt
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [voice_port] RTP/AVP 96
    a=rtpmap:96 AMR-WB/16000
    m=application [floor_port] udp MCPTT
  ]]></send>
  <recv request="ACK"><action><log message="[$offer]END OF MESSAGE"/></action></recv>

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
    CSeq: 1 BYE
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
