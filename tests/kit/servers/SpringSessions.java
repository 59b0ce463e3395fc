import java.net.URI;
import java.util.Scanner;
import org.springframework.data.redis.connection.RedisStandaloneConfiguration;
import org.springframework.data.redis.connection.jedis.JedisConnectionFactory;
import org.springframework.data.redis.core.RedisTemplate;
import org.springframework.data.redis.serializer.RedisSerializer;
import org.springframework.session.FindByIndexNameSessionRepository;
import org.springframework.session.Session;
import org.springframework.session.data.redis.RedisIndexedSessionRepository;

/** Answers each line of `SERIALIZER log-in USER` with a session's id, and of `SERIALIZER find ID` with true or false. */
public class SpringSessions {
    public static void main(String[] arguments) {
        URI url = URI.create(arguments[0]);
        var redis = new JedisConnectionFactory(new RedisStandaloneConfiguration(url.getHost(), url.getPort()));
        redis.afterPropertiesSet();
        var lines = new Scanner(System.in, "UTF-8");
        while (lines.hasNextLine()) {
            String[] words = lines.nextLine().split(" ", 3);
            FindByIndexNameSessionRepository<? extends Session> sessions = repository(redis, words[0]);
            System.out.println(words[1].equals("log-in") ? logIn(sessions, words[2]) : sessions.findById(words[2]) != null);
        }
    }

    /** As `@EnableRedisIndexedHttpSession` sets it up. Its default serializer is Java's. */
    static RedisIndexedSessionRepository repository(JedisConnectionFactory redis, String serializer) {
        var template = new RedisTemplate<String, Object>();
        template.setKeySerializer(RedisSerializer.string());
        template.setHashKeySerializer(RedisSerializer.string());
        if (serializer.equals("json")) {
            template.setDefaultSerializer(RedisSerializer.json());
        }
        template.setConnectionFactory(redis);
        template.afterPropertiesSet();
        return new RedisIndexedSessionRepository(template);
    }

    static <S extends Session> String logIn(FindByIndexNameSessionRepository<S> sessions, String user) {
        S session = sessions.createSession();
        session.setAttribute(FindByIndexNameSessionRepository.PRINCIPAL_NAME_INDEX_NAME, user);
        sessions.save(session);
        return session.getId();
    }
}
