// When the sample in a packet was taken. Unless an AoiProbe tells samples from other traffic, a
// packet without this tag counts as a fresh sample.
#pragma once

#include "ns3/nstime.h"
#include "ns3/tag.h"

namespace ns3 {

class SampleTag : public Tag {
 public:
  explicit SampleTag(Time when = Time()) : taken(when) {}

  // For a packet that is no sample, and refreshes no age.
  static SampleTag None() { return SampleTag(Time::Min()); }
  bool IsSample() const { return taken != Time::Min(); }

  static TypeId GetTypeId() {
    static const TypeId id = TypeId("ns3::SampleTag").SetParent<Tag>().AddConstructor<SampleTag>();
    return id;
  }
  TypeId GetInstanceTypeId() const override { return GetTypeId(); }
  uint32_t GetSerializedSize() const override { return sizeof(uint64_t); }
  void Serialize(TagBuffer buffer) const override { buffer.WriteU64(taken.GetTimeStep()); }
  void Deserialize(TagBuffer buffer) override { taken = TimeStep(buffer.ReadU64()); }
  void Print(std::ostream& out) const override { out << "taken=" << taken; }

  Time taken;
};

}  // namespace ns3
