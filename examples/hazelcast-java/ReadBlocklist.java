import static java.nio.charset.StandardCharsets.UTF_8;

import com.hazelcast.client.HazelcastClient;
import com.hazelcast.client.config.ClientConfig;
import com.hazelcast.core.HazelcastInstance;
import com.hazelcast.map.IMap;
import com.hazelcast.partition.PartitionService;
import java.security.MessageDigest;
import java.security.NoSuchAlgorithmException;
import java.util.HexFormat;
import java.util.Locale;
import java.util.Map;
import java.util.Set;

/**
 * Reads Rescind's blocklist with the official Hazelcast client. For each identifier it prints one line of JSON: the
 * key, its record, and the checkpoint of its partition. See docs/reference/stored-formats.md.
 */
public final class ReadBlocklist {
    private static final String USAGE = "Usage: java [-Dcluster=NAME] -cp hazelcast.jar ReadBlocklist.java "
            + "MEMBER[,MEMBER...] PREFIX ISSUER KIND ID [KIND ID...]";
    private static final int KEY_BYTES = 14;

    public static void main(String[] args) throws NoSuchAlgorithmException {
        if (args.length < 5 || args.length % 2 == 0) {
            System.err.println(USAGE);
            System.exit(2);
        }
        HazelcastInstance client = connect(args[0].split(","));
        try {
            IMap<String, String> blocklist = client.getMap(args[1]);
            for (int at = 3; at < args.length; at += 2) {
                String key = key(args[2], args[at], args[at + 1]);
                String checkpointKey = checkpointKey(client.getPartitionService(), key);
                // One operation on one partition. With two gets, the partition could be lost in between.
                Map<String, String> found = blocklist.getAll(Set.of(key, checkpointKey));
                // A null record means "not revoked" only if the checkpoint is there and its as_of is recent.
                System.out.printf("{\"key\":\"%s\",\"record\":%s,\"checkpoint\":%s}%n",
                        key, found.get(key), found.get(checkpointKey));
            }
        } finally {
            client.shutdown();
        }
    }

    /** The start of the SHA-256 of issuer, kind and identifier, each in its one spelling. */
    static String key(String issuer, String kind, String id) throws NoSuchAlgorithmException {
        String spelling = switch (kind) {
            case "email" -> id.toLowerCase(Locale.ROOT);
            case "phone" -> id.replaceAll("[^0-9]", "");
            case "issuer" -> "";
            default -> id;
        };
        String anchor = String.join("\n", issuer.replaceFirst("/\\z", ""), kind, spelling);
        byte[] digest = MessageDigest.getInstance("SHA-256").digest(anchor.getBytes(UTF_8));
        return HexFormat.of().formatHex(digest, 0, KEY_BYTES);
    }

    /** The first of checkpoint:0, checkpoint:1, ... in the key's partition. A gateway would compute them all once. */
    static String checkpointKey(PartitionService partitions, String key) {
        int partition = partitions.getPartition(key).getPartitionId();
        for (int n = 0; ; n++) {
            String candidate = "checkpoint:" + n;
            if (partitions.getPartition(candidate).getPartitionId() == partition) {
                return candidate;
            }
        }
    }

    private static HazelcastInstance connect(String[] members) {
        ClientConfig config = new ClientConfig().setClusterName(System.getProperty("cluster", "dev"));
        config.setProperty("hazelcast.logging.type", "none");
        config.getNetworkConfig().addAddress(members).getAutoDetectionConfig().setEnabled(false);
        config.getConnectionStrategyConfig().getConnectionRetryConfig().setClusterConnectTimeoutMillis(30_000);
        return HazelcastClient.newHazelcastClient(config);
    }
}
