import org.apache.spark.sql.SparkSessionExtensions;
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan;
import org.apache.spark.sql.execution.datasources.HadoopFsRelation;
import org.apache.spark.sql.execution.datasources.InMemoryFileIndex;
import org.apache.spark.sql.execution.datasources.LogicalRelation;
import scala.runtime.AbstractFunction1;
import scala.runtime.BoxedUnit;

/** Refuses to read files under /managed by their paths, as Unity Catalog does. Tables there open by name. */
public class DenyPaths extends AbstractFunction1<SparkSessionExtensions, BoxedUnit> {
    public BoxedUnit apply(SparkSessionExtensions extensions) {
        extensions.injectCheckRule(session -> plan -> {
            plan.foreach(DenyPaths::check);
            return BoxedUnit.UNIT;
        });
        return BoxedUnit.UNIT;
    }

    private static BoxedUnit check(LogicalPlan node) {
        if (node instanceof LogicalRelation read
                && read.relation() instanceof HadoopFsRelation files
                && files.location() instanceof InMemoryFileIndex index
                && index.rootPaths().mkString(" ").contains("/managed/")) {
            throw new SecurityException("LOCATION_OVERLAP: the path lies within managed storage");
        }
        return BoxedUnit.UNIT;
    }
}
