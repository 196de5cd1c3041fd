// Measures the age of each station's newest sample at its access point, under any scheduler or
// none.
//
//   probe->Start(Seconds(1));
//   Simulator::Run();
//   std::cout << probe->GetMeanAge().As(Time::MS);
#pragma once

#include <map>
#include <optional>

#include "ns3/ipv4-header.h"
#include "ns3/ipv6-header.h"
#include "ns3/mac48-address.h"
#include "ns3/net-device-container.h"
#include "ns3/nstime.h"
#include "ns3/traced-callback.h"

namespace ns3 {

// A sample is a UDP datagram or a frame that is not IP, dated when it is sent; or any packet with a
// SampleTag. The probe gives that tag to every packet of its stations.
class AoiProbe : public Object {
 public:
  static TypeId GetTypeId();
  // Of the trace source "Age": a station's age just before and after a newer sample arrives.
  using AgeCallback = void (*)(Mac48Address station, Time before, Time after);

  // Unless `port` is 0, the only untagged packets that are samples are the datagrams to that port.
  AoiProbe(Ptr<NetDevice> accessPoint, const NetDeviceContainer& stations, uint16_t port = 0);

  // The figures leave out what comes before this time. A station that has delivered nothing by then
  // starts at age 0.
  void Start(Time at);

  // Over time, and over the stations.
  Time GetMeanAge() const;
  Time GetMeanAge(Ptr<NetDevice> station) const;
  Time GetPeakAge(Ptr<NetDevice> station) const;
  Time GetAge(Ptr<NetDevice> station) const;
  // The samples that were newer than the one before.
  uint64_t GetDeliveries(Ptr<NetDevice> station) const;

 private:
  struct Record {
    // The integral of the age up to now, in square seconds.
    double Area() const;

    Time newest, counted, peak;
    double area = 0;
    uint64_t deliveries = 0;
    bool hasSent = false, hasDelivered = false;
    std::optional<Mac48Address> associatedWith;
  };

  const Record& RecordOf(Ptr<NetDevice> station) const;
  Time Mean(const Record& record) const;
  void Restart();
  void WatchIp(Ptr<Node> node);
  void SendingIpv4(const Ipv4Header& header, Ptr<const Packet> packet, uint32_t);
  void SendingIpv6(const Ipv6Header& header, Ptr<const Packet> packet, uint32_t);
  void SendingIp(uint8_t protocol, Ptr<const Packet> packet) const;
  void Queueing(Record* record, Ptr<const Packet> packet);
  void Associated(Record* record, Mac48Address accessPoint);
  void Receive(Ptr<NetDevice>, Ptr<const Packet> packet, uint16_t, const Address& from,
               const Address&, NetDevice::PacketType);
  void NameTheUnheard() const;

  const Mac48Address m_accessPoint;
  const uint16_t m_port;
  Time m_start;
  std::map<Mac48Address, Record> m_records;
  TracedCallback<Mac48Address, Time, Time> m_age;
};

}  // namespace ns3
