package webhdfs

import (
	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
)

const (
	noQuota = -1
	// firstOwnCodingPolicy is where the ids of the policies that operators add begin.
	firstOwnCodingPolicy = 64
)

func typeQuotas(quotas *pb.TypeQuotas) object {
	byType := object{}
	for _, q := range quotas.GetQuotas() {
		if q.GetQuota() != noQuota {
			byType[q.GetType().String()] = object{"quota": q.GetQuota(), "consumed": q.GetBytes()}
		}
	}
	return byType
}

func (x *exchange) summary() (any, error) {
	var reply pb.SummaryReply
	err := x.ask("getContentSummary", &reply)
	s := reply.GetSummary()
	return object{"ContentSummary": object{
		"length": s.GetLength(), "fileCount": s.GetFiles(), "directoryCount": s.GetDirectories(), "ecPolicy": s.GetErasureCoding(),
		"quota": s.GetNameQuota(), "spaceConsumed": s.GetSpaceConsumed(), "spaceQuota": s.GetSpaceQuota(), "typeQuota": typeQuotas(s.GetByType()),
		"snapshotLength": s.GetSnapshotLength(), "snapshotFileCount": s.GetSnapshotFiles(),
		"snapshotDirectoryCount": s.GetSnapshotDirectories(), "snapshotSpaceConsumed": s.GetSnapshotSpaceConsumed(),
	}}, err
}

func (x *exchange) quota() (any, error) {
	var reply pb.UsageReply
	err := x.ask("getQuotaUsage", &reply)
	u := reply.GetUsage()
	return object{"QuotaUsage": object{
		"fileAndDirectoryCount": u.GetNames(), "quota": u.GetNameQuota(),
		"spaceConsumed": u.GetBytes(), "spaceQuota": u.GetSpaceQuota(), "typeQuota": typeQuotas(u.GetByType()),
	}}, err
}

func (x *exchange) capacity() (any, error) {
	var reply pb.CapacityReply
	err := x.askCluster("getFsStats", &reply)
	return object{"FsStatus": object{"capacity": reply.GetCapacity(), "used": reply.GetUsed(), "remaining": reply.GetRemaining()}}, err
}

func (x *exchange) defaults() (any, error) {
	var reply pb.DefaultsReply
	err := x.askCluster("getServerDefaults", &reply)
	d := reply.GetDefaults()
	return object{"FsServerDefaults": object{
		"blockSize": d.GetBlockSize(), "bytesPerChecksum": d.GetChecksumChunk(), "writePacketSize": d.GetPacketSize(),
		"replication": d.GetReplication(), "fileBufferSize": d.GetBufferSize(), "encryptDataTransfer": d.GetEncryptTransfer(),
		"trashInterval": d.GetTrashMinutes(), "checksumType": d.GetChecksumType(), "keyProviderUri": d.GetKeyProvider(),
		"defaultStoragePolicyId": d.GetStoragePolicy(),
	}}, err
}

func typeNames(types []pb.StorageType) []string { return each(types, pb.StorageType.String) }

func storagePolicyOf(p *pb.StoragePolicy) object {
	return object{
		"id": p.GetId(), "name": p.GetName(), "storageTypes": typeNames(p.GetTypes().GetTypes()),
		"creationFallbacks":    typeNames(p.GetFallbacks().GetTypes()),
		"replicationFallbacks": typeNames(p.GetReplicationFallbacks().GetTypes()),
		"copyOnCreateFile":     p.GetName() == "LAZY_PERSIST", // RPC leaves it out, and no other policy has it.
	}
}

func (x *exchange) storagePolicy() (any, error) {
	var reply pb.PolicyReply
	err := x.ask("getStoragePolicy", &reply)
	return object{"BlockStoragePolicy": storagePolicyOf(reply.Policy)}, err
}

func (x *exchange) storagePolicies() (any, error) {
	var reply pb.PoliciesReply
	err := x.askCluster("getStoragePolicies", &reply)
	return object{"BlockStoragePolicies": object{"BlockStoragePolicy": eachOrNull(reply.Policies, storagePolicyOf)}}, err
}

func objectOf(pairs []*pb.Pair) object {
	o := object{}
	for _, p := range pairs {
		o[p.GetKey()] = p.GetValue()
	}
	return o
}

// codingOf gives a policy of HDFS's own erasure coding, as it is inside a status.
func codingOf(p *pb.ErasureCodingPolicy) object {
	p = hdfs.SpellOut(p)
	s := p.GetSchema()
	return object{
		"name": p.GetName(), "id": p.GetId(), "cellSize": p.GetCellSize(), "codecName": s.GetCodec(),
		"numDataUnits": s.GetDataUnits(), "numParityUnits": s.GetParityUnits(), "extraOptions": objectOf(s.GetOptions()),
	}
}

// codingPolicyOf gives it as it is by itself.
func codingPolicyOf(p *pb.ErasureCodingPolicy) object {
	o, schema := codingOf(p), object{}
	for _, name := range []string{"codecName", "numDataUnits", "numParityUnits", "extraOptions"} {
		schema[name] = o[name]
	}
	delete(o, "extraOptions")
	o["schema"], o["replicationPolicy"], o["systemPolicy"] = schema, p.GetId() == 0, p.GetId() < firstOwnCodingPolicy
	return o
}

func (x *exchange) codingPolicy() (any, error) {
	var reply pb.ErasureCodingReply
	if err := x.ask("getErasureCodingPolicy", &reply); err != nil || len(reply.Policies) == 0 {
		return nil, err
	}
	return codingPolicyOf(reply.Policies[0]), nil
}

func (x *exchange) codingPolicies() (any, error) {
	var reply pb.ErasureCodingReply
	err := x.askCluster("getErasureCodingPolicies", &reply)
	return object{"ErasureCodingPolicies": object{"ErasureCodingPolicyInfo": eachOrNull(reply.Policies, func(p *pb.ErasureCodingPolicy) object {
		return object{"policy": codingPolicyOf(p), "state": p.GetState().String()}
	})}}, err
}

func (x *exchange) codecs() (any, error) {
	var reply pb.CodecsReply
	err := x.askCluster("getErasureCodingCodecs", &reply)
	return object{"ErasureCodingCodecs": objectOf(reply.Codecs)}, err
}
