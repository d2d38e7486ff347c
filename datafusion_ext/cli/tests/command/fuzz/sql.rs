//! A query whose column names are in another case means what it means with their exact names.

use earlyjoin_sources::{Session, Table};
use rand::Rng;
use rand::seq::IndexedRandom;

use super::{fuzz, mutate, rows};

const COLUMNS: [&str; 5] = ["CustomerID", "Total", "OrderID", "Name", "Größe"];

/// Their words are parted by spaces.
const QUERIES: [&str; 10] = [
    "SELECT Name , Total FROM o JOIN c ON o . CustomerID = c . CustomerID WHERE Größe > 1",
    "SELECT * FROM o FULL JOIN c USING ( CustomerID ) WHERE CustomerID > 1 ORDER BY Total",
    "SELECT CustomerID , o . CustomerID , Name FROM o NATURAL RIGHT JOIN c",
    "SELECT Name , sum ( Total ) AS Total FROM c LEFT JOIN o USING ( CustomerID ) GROUP BY Name ORDER BY Total",
    "WITH x AS ( SELECT CustomerID , Total FROM o ) SELECT x . Total FROM x JOIN c USING ( CustomerID )",
    "SELECT Name FROM c WHERE ( CustomerID , Größe ) NOT IN ( SELECT CustomerID , OrderID FROM o )",
    "SELECT Name , ( SELECT max ( Total ) FROM o WHERE o . CustomerID = c . CustomerID ) FROM c",
    "SELECT j . Name FROM ( o JOIN c USING ( CustomerID ) ) j WHERE ( Total , OrderID ) > ( 5 , 1 )",
    "SELECT Name , n FROM c , LATERAL ( SELECT count ( * ) AS n FROM o WHERE OrderID < Größe ) l",
    "SELECT OrderID FROM o UNION SELECT Größe FROM c ORDER BY OrderID",
];

const WORDS: &str = "( ) , . * = < AS ON USING NATURAL LEFT RIGHT FULL JOIN NOT IN OR AND IS NULL \
    DISTINCT EXCLUDE EXISTS ANY ALL o c x 1 '' \"\" CustomerID Total OrderID Name Größe";

#[tokio::test]
async fn mutated_queries_mean_the_same_in_any_case() {
    let folder = tempfile::tempdir().unwrap();
    let session = Session::builder().partitions(1).build().unwrap();
    for (name, text) in [
        ("o", "OrderID,CustomerID,Total\n1,1,5\n2,1,7\n3,,9\n4,4,2\n"),
        ("c", "CustomerID,Name,Größe\n1,Ann,2\n2,Bo,3\n3,Cy,\n"),
    ] {
        let path = folder.path().join(format!("{name}.csv"));
        std::fs::write(&path, text).unwrap();
        session.register([Table::new(name, path.to_str().unwrap())]).await.unwrap();
    }
    let words: Vec<_> = WORDS.split_whitespace().map(|word| vec![word]).collect();
    let shares = fuzz(400, async |rng| {
        let mut query: Vec<_> = QUERIES.choose(rng).unwrap().split(' ').collect();
        let is_intact = rng.random_bool(0.05);
        if !is_intact {
            mutate(rng, &mut query, &words);
        }
        // In `SELECT 1 name … GROUP BY name` no name is missed, so none is respelled.
        let is_alias =
            |pair: &[&str]| ["1", "NULL", "''"].contains(&pair[0]) && COLUMNS.contains(&pair[1]);
        if query.windows(2).any(is_alias) {
            return Ok("an alias hides a column");
        }
        let mut spell = |exact: bool| {
            let words = query.iter().map(|&word| match COLUMNS.contains(&word) {
                true if exact => format!("\"{word}\""),
                true if rng.random() => word.to_ascii_uppercase(),
                true => word.to_lowercase(),
                false => word.to_owned(),
            });
            words.collect::<Vec<_>>().join(" ")
        };
        let (exact, loose) = (spell(true), spell(false));
        match (rows(&session, &exact).await, rows(&session, &loose).await) {
            (Ok(mut expected), Ok(mut got)) => {
                expected.sort();
                got.sort();
                (got == expected)
                    .then_some("same")
                    .ok_or(format!("{loose}: {got:?}, not {expected:?}"))
            }
            (Err(error), _) | (_, Err(error)) if is_intact => Err(format!("{loose}: {error}")),
            (Err(_), Err(_)) => Ok("invalid"),
            _ => Ok("valid in one spelling"),
        }
    })
    .await;
    assert!(
        shares["same"] > 0.05 && shares.get("valid in one spelling") < Some(&0.02),
        "{shares:?}"
    );
}
